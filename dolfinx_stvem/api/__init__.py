"""The functions that users call to solve, with all checks of their arguments."""
