"""Batched programs as flat lists of tensor operations, free of Pyro, `vmap` and repeated work on the data."""
