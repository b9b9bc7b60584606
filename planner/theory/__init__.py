"""What theory predicts of given positions: link budgets, bounds, second roots, the paper's geometry."""
