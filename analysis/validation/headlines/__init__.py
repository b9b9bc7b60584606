"""These modules word the answer and the headlines."""
