"""The refinement and coarsening of meshes."""
