"""This package applies the estimator and the tracker to users' own logs. Start at `locating.py`."""
