"""Changes of coordinates that take a density closer to a standard normal."""
