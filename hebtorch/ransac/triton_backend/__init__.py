"""The Triton back end: the stages as fused kernels."""
