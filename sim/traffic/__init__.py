"""This package holds sessions and messages, and the scheduler that shares each cell among them."""
