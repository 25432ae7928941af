"""What several terms share: batches of cells, local matrices, and sets of facets."""
