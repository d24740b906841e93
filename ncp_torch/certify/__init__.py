"""Proofs about cells and tables. Deterministic, float64, and unaware of search."""
