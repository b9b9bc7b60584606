"""These scenarios come with ilacsim."""
