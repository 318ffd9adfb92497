"""Errors, files and progress, shared by every layer. Not public."""
