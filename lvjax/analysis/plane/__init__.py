"""The geometry of phase portraits: limits, nullclines, orbits, cycles and the index."""
