"""What happens to a model over time: varying coefficients, interventions, noise and extinction."""
