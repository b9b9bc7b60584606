"""This package writes the first scenario of `ilacsim init`, for the files that someone has."""
