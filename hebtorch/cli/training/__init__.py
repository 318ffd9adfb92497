"""The parts of `hebtorch train`, apart from it because they import Lightning."""
