"""What happens: SimPy processes, flight, fading, the signals, the receiver, the TDoA estimator, the records."""
