"""Comparing a guide with the posterior: what is off, why, and what would help."""
