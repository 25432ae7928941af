"""Formats that list polygons or polyhedra: OBJ, OFF, HArDCore and MATLAB."""
