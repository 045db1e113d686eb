"""Fitting and uncertainty."""

from lvjax.inference import priors as priors
