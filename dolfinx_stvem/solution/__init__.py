"""The results of a solve, what users can ask of them, and the state for restarts."""
