"""A model as a density on one unconstrained vector."""
