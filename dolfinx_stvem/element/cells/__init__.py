"""The shapes of cells and facets: their pieces, maps, frames and quadrature points."""
