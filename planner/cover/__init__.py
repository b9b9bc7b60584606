"""Unicost hitting sets: the fewest columns that hit every row. Nothing here knows of radio."""
