"""A policy in other libraries' loops. Each module needs the extra of its own name."""
