"""Photos and a COLMAP model to planes and HEB files."""
