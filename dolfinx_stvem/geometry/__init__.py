"""Serial geometry in NumPy: describe, repair and cut listed cells, and make Voronoi diagrams."""
