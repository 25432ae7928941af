"""The files of Gmsh."""
