"""These SimPy processes decide when things happen, and they alone change the state of a run."""
