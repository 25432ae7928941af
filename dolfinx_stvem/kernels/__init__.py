"""Functions from arrays to arrays in C, each of which has a twin in NumPy or PETSc.

The twin defines the result. It also serves where the C code cannot be compiled.
"""
