"""The pieces that polytopes are made of: the cells of a DOLFINx mesh, or their refinements."""
