"""Errors against an exact solution, and indicators. Internal; see the top package."""
