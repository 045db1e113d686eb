"""Periodic solutions, of autonomous and of periodically forced models."""
