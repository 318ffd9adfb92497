"""Argument parsing and printing. Not public."""
