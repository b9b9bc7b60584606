"""This package redraws the paper's figures, and adds two studies that it lacks."""
