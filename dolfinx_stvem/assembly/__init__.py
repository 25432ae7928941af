"""The equation of a slab as the sum of its terms: its Jacobian, condensation and heat balance."""
