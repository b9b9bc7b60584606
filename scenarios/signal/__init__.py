"""The positioning signals of NB-IoT, LTE and NR, and the receiver that finds a first path in the wide ones."""
