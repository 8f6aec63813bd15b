"""Pyro programs as batched functions."""
