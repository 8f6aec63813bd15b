"""A tape as a graph of scalar operations, which shows its structure and compiles to fused loops."""
