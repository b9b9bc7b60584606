"""People who are counted by cell, polygon or row, grouped into a number of places that plans quickly."""
