"""This package says where the positioning signals of NB-IoT, LTE and NR lie in time and frequency."""
