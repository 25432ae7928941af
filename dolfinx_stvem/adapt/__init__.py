"""The adaptive loop: solve, estimate, mark and refine."""
