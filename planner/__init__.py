"""The planner chooses where UAVs hover, and predicts what they give each user."""
