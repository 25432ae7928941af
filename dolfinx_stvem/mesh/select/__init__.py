"""The selection of facets and cells by tags, names and markers."""
