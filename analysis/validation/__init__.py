"""This package holds a stored run against theory, and against what its users asked for."""
