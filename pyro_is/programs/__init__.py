"""One run of a Pyro program: its sites and their densities."""
