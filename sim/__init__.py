"""What happens: SimPy processes, flight, fading, NPRS, the receiver, the TDoA estimator, the records."""
