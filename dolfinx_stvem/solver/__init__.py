"""Marching: the choice of a linear solver, the solve on one slab, and the loop over slabs."""
