"""Priors, and sampling the posterior of a fit."""

from lvjax.inference.bayes import priors as priors
