"""How many UAVs, pads and chargers leave no post empty, found by flying."""
