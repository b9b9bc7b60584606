"""This package computes an occasion, from the scene to a batch of results.

Nothing here can change the state of a run.
"""
