"""This package says what the world is: the schema, mean propagation laws, file readers and bundled scenarios."""
