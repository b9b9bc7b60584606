"""Finding a first path in a wide signal, and the link trials that tell what multipath does to a range."""
