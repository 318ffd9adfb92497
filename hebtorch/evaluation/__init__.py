"""The one evaluation loop, its saved work and its results. Not public."""
