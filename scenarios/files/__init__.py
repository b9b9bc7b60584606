"""This package only remains until the runners of campaigns import from `scenarios.read`."""
