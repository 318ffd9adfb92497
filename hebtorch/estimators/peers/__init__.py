"""Other libraries' estimators, one pair at a time. NumPy only, so that a worker starts at once."""
