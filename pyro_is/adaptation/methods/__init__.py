"""The ways to a posterior. Each says why it does not apply, or else gives an outcome."""
