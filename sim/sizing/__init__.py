"""This package finds by flying how many UAVs, pads and chargers leave no post empty."""
