"""A stress test flies one plan in worlds that it was not made for."""
