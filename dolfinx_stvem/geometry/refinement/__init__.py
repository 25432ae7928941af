"""The trees that come from bisecting cells repeatedly."""
