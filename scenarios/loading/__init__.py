"""This package makes one self-contained `Scenario` of a scenario file and the files it names. Start at `load.py`."""
