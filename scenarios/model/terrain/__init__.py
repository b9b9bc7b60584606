"""This package reads the shape of the ground, and says what it does to a path between two antennas."""
