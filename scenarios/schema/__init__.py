"""This package declares every key of a scenario, with its default, limits and description. Start at `scenario.py`."""
