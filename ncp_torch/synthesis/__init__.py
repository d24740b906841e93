"""The frontier of open cells, and the rounds that close it."""
