"""Trajectories: single runs and ensembles."""
