"""The inference classes."""
