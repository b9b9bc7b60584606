"""A plan or run in other programs' formats, one format a file."""
