"""Measures, intersections and searches for boxes, simplices and reference cells."""
