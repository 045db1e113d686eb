"""Time-series tables in, results out."""
