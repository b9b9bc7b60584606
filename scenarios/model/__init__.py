"""These are the laws of radio, signals, ranging, terrain and flight, which the planner and the run share."""
