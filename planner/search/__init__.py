"""Where to hover: candidates, regions, and the search for a layout."""
