"""When things happen: the SimPy processes, which alone change the state of a run."""
