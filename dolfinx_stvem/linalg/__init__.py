"""PETSc matrices and solvers for unknowns on facets. Nothing here knows about heat."""
