"""Fits of populations that are themselves noisy: the true states are integrated out."""
