"""The coefficients and the laws of a problem on the cells of a space."""
