"""From the arguments of `fit` to a function of the unknowns that is to be minimised."""
