"""A target and a proposal together: importance weights, site by site."""
