"""The laws of the world: propagation, the NPRS layout, rotor power and the airspace."""
