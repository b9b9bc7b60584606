"""The paper's figures, redrawn, and two studies that it lacks."""
