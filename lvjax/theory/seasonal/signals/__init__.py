"""Functions of time as formulas, so that their ranges and averages can be bounded."""
