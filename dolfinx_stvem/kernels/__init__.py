"""Functions from arrays to arrays that are written twice: in C, and in NumPy.

The NumPy twin defines the result. It also serves where the C code cannot be compiled.
"""
