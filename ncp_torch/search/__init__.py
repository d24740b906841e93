"""Proposals of signals. Approximate and random: nothing here is trusted."""
