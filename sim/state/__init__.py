"""This package holds the state of a run, as those who only read it see it."""
