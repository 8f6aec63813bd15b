"""The algorithms that fit a proposal, one to a file."""
