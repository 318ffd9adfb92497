"""Sizes beyond which input is refused at once."""

MAX_MATCHES = 200_000
MAX_ITERATIONS = 10_000_000
MAX_MEGAPIXELS = 100
