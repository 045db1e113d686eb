"""How probable the data are, given a model's parameters."""
