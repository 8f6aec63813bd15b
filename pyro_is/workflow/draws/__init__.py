"""Draws from any sampler, and a model run again at them."""
