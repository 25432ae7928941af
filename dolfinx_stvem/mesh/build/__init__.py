"""The functions that make a mesh of polytopes."""
