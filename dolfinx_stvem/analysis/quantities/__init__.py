"""The errors of quantities, and their contributions, by which :func:`simulate` refines."""
