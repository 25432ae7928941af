"""The slabs that tables in time allow: they end at the edges that matter, and pass the others."""
