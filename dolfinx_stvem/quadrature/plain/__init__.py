"""The plain rule in space, which is not refined: kept, sampled, or made anew for each reading."""
