"""HEBNet on a CPU, in Numba: its formulas, and the twin of its whole pass without gradients."""
