"""Reading, writing and batching sets of matches."""
