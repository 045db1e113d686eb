"""Runs whose course is broken: by jumps, delays, interventions, extinctions or noise."""
