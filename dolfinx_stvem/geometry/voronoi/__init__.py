"""Voronoi diagrams of a box."""
