"""What follows from one parameter set."""
