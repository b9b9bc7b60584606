"""One local search, which improves a layout against all requirements. Start at `placement.py`."""
