"""The loop over the slabs, its starts, and the controllers that choose the steps."""
