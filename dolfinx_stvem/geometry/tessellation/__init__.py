"""The subdivision of polygons and polyhedra into simplices."""
