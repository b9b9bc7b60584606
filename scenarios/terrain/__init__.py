"""The shape of the ground: reading it, its elevations, and what it does to a path between two antennas."""
