"""This package finds the first path in a wide signal, and runs link trials of what multipath does to a range."""
