"""Checking, counting and drawing a dataset. Not public."""
