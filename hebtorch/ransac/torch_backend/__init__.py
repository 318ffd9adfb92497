"""The torch back end: whole batches in fixed-size rounds. The reference, and the GPU path."""
