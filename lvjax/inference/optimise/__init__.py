"""Finding the minimum of a fit's objective, and the points to start from."""
