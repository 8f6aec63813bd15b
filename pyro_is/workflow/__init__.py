"""Uses of a result: prediction, reweighting, cross-validation, sensitivity, comparison and plots."""
