"""The functions that users call to solve, with the checks of their arguments."""
