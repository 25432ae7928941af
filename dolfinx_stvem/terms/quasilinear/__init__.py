"""Diffusion with a law of the conductivity that has no Kirchhoff potential."""
