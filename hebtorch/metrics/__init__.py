"""Per-pair errors, and torchmetrics classes over them."""
