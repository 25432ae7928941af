"""The meshes of OpenFOAM cases."""
