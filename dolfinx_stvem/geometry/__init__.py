"""Serial geometry in NumPy: describe, mend and cut listed cells, and make Voronoi diagrams."""
