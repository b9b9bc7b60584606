"""Results show themselves in a notebook through these views."""
