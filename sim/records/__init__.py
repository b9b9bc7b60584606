"""A run on disk: its tables, and folders that are whole or absent."""
