"""Whether simulation and theory agree: checks, statistics, campaigns, figures, the report."""
