"""The discrete equations of a slab: residual, tangent and facet terms, without PETSc."""
