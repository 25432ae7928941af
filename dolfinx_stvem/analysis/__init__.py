"""Errors against an exact solution, and error indicators."""
