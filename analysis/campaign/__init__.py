"""A campaign makes many runs over seeds and settings, and gives their error statistics."""
