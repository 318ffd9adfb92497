"""The Lightning task, its losses, its data and its run folder. Not public."""
