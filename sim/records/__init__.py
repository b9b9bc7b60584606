"""This package keeps a run on disk, as tables in folders that are whole or absent."""
