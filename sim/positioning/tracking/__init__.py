"""The tracker: a filter with several ways of moving, on the measurements themselves. Start at `tracker.py`."""
