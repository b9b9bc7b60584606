"""What a scenario may hold: every key, with its default, limits and description. Start at `scenario.py`."""
