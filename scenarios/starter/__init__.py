"""`ilacsim init`: a first scenario, written for the files that someone has."""
