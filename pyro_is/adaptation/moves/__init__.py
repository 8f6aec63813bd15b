"""Markov moves of many points at once."""
