"""Policies from logged trajectories."""
