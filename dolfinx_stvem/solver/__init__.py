"""The solve on one slab: condensed and linear, or by Newton's method."""
