"""Slabs and solutions, the transfer between meshes, and the limiter."""
