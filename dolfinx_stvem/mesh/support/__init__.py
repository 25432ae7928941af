"""The cells that polytopes are made of: those of a DOLFINx mesh, or refinements of them."""
