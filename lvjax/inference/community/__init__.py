"""Fitting a `GLV` of many species: penalised regression, then refinement of trajectories."""
