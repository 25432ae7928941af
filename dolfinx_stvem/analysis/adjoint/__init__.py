"""The adjoint of a run, which gives the derivative of a weighted sum of its quantities."""
