"""The code that runs in the child process of ``formats.isolation``: files in, plain arrays out.

These modules import nothing from this package, since that would start MPI. A ValueError means a
damaged file, and a NotImplementedError a valid one that cannot be used.
"""
