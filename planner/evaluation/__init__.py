"""The evaluation finds what UAVs at given positions offer each user."""
