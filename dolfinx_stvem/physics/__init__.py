"""The problem: coefficients, data and boundary conditions. Internal; see the top package."""
