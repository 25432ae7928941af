"""The clustering of cells into compact, connected groups."""
