"""Equilibria, and their stability."""
