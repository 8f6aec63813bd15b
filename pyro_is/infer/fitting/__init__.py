"""The objectives and the optimisation behind `GuideFitter`."""
