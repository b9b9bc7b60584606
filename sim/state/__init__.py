"""The state of a run, as those who only read it see it."""
