"""The integrals of data over cells, facets and time, on fixed or adaptive rules."""
