"""What a fit says of the true abundances, during its series and after them."""
