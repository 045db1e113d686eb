"""Changing parameters: bifurcation points, branches and diagrams."""
