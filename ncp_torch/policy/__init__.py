"""The certified table, its file, and ways to run it. Imports neither Lightning nor Hydra."""
