"""One band's level as path loss from its emitters, plus a Gaussian process, over the ground and over height."""
