"""Slabs and solutions: values, functions and heat. Internal; see the top package."""
