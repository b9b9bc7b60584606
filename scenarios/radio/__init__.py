"""The laws of a link, and the layout of the positioning signal. Start at `link_model.py`."""
