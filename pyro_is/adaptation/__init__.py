"""The stages by which `AdaptiveSampler` builds a proposal, on unconstrained float64 vectors."""
