"""This package searches for the layout of fewest UAVs that meets a problem's requirements."""
