"""What theory predicts, and where to hover: rates, FIM, CRLB, opt-D, regions, hitting-set solvers."""
