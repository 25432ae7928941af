"""Marking, refinement and the adaptive loop. Internal; see the top package."""
