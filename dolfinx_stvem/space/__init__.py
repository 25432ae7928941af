"""The unknowns of a slab, and data as moments. Internal; see the top package."""
