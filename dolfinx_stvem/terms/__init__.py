"""The terms of the equation on a slab, one in each file. See :mod:`.interface` first."""
