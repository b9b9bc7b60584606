"""Layouts in which every UAV has a path to a gateway. Start at `connecting.py`."""
