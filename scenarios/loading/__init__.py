"""From a scenario file, and the files that it names, to one self-contained `Scenario`. Start at `load.py`."""
