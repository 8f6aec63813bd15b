"""Weighted draws, and the estimates, diagnostics and text made from them."""
