"""Meshes that are given as lists of vertices: their description, checks and repair."""
