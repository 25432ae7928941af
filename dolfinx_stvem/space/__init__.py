"""The unknowns of a slab, their numbering over the ranks, and the moments of data."""
