"""Quadrature, bases, projections and local matrices: arrays in, arrays out. Internal."""
