"""Permanence and extinction where coefficients vary in time, or juveniles take time to mature."""
