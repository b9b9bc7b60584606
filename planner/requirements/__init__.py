"""What a layout of UAVs must meet, one requirement a file. Start at `requirement.py`."""
