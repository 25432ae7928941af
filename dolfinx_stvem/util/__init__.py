"""Arrays, checks, MPI patterns, timing, and the differences between versions of DOLFINx."""
