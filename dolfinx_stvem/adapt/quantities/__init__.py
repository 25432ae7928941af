"""The refinement for the accuracy of some quantities, which :func:`simulate` runs."""
