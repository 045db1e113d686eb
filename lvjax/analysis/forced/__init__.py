"""Periodic solutions of models that are driven periodically."""
