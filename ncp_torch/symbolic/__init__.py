"""Scalar expression graphs: traced from torch code, and run over large batches."""
