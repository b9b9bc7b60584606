"""The airframe, the airspace, and routes through it. Start at `routes.py`."""
