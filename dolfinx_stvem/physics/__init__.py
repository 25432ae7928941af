"""The heat problem: its coefficients, its data and its boundary conditions."""
