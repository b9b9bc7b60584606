"""The report holds the figures, the pages and the wording of results."""
