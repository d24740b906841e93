"""Control systems, their roll-outs, and the catalogue."""
