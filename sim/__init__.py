"""This package simulates a run: SimPy processes, flight, fading, signals, the TDoA estimator and the records."""
