"""Importance weights as plain tensors, with draws on the first dimension."""
