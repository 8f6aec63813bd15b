"""Derivatives of a density, and the local approximations that follow from them."""
