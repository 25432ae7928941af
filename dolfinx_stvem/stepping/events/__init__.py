"""The slabs that end where a quantity crosses a level."""
