"""This package holds the airframe, the airspace, and the routes through it. Start at `routes.py`."""
