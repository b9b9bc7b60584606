"""These functions have moved to `scenarios.read.text`."""

from scenarios.read.text import parse_json, read_text

__all__ = ["parse_json", "read_text"]
