"""Our checkpoints, the authors' files and the bundled weights."""
