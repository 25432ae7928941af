"""The solve of a nonlinear slab: the method of Newton, its guesses and its preconditioner."""
