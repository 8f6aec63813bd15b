"""Markov kernels, which move many points at once and leave a density as it is."""
