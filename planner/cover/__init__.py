"""This package solves unicost hitting sets: the fewest columns that hit every row. It knows nothing of radio."""
