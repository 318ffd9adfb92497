"""Correspondence filters and their training."""
