"""Priors, and sampling the posterior of a fit."""
