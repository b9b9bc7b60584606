"""The scenarios that come with ilacsim."""
