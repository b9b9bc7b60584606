"""What the world is: the schema, mean propagation laws, file readers, coordinates, bundled scenarios."""
