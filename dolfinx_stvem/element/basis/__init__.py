"""Orthonormal bases on cells and on facets, and integration against them."""
