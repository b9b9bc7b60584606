"""This package says what a layout must meet, with one requirement in each file."""
