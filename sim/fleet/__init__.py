"""The UAVs of a run as SimPy processes: launches, sorties, reliefs and deconfliction. Start at `dispatch.py`."""
