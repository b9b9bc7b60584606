"""A plan or run is written here in other programs' formats, one format a file."""
