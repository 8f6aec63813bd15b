"""Guides that make good proposals."""
