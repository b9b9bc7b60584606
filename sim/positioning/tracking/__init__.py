"""The tracker is an interacting multiple model filter on the measurements themselves. Start at `tracker.py`."""
