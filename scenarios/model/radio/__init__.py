"""This package holds the laws of a radio link, its rates and its backhaul. Start at `link_model.py`."""
