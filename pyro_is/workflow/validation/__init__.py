"""Cross-validation by importance sampling."""
