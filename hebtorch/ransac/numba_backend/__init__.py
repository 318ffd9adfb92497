"""The Numba back end: one pair per thread, on float32 rows that vectorise."""
