"""This package is the positioning signal's chain, from the Gold sequence to an estimated time of arrival."""
