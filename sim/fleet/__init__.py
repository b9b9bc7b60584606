"""The UAVs of a run are SimPy processes, with launches, sorties, reliefs and deconfliction. Start at `dispatch.py`."""
