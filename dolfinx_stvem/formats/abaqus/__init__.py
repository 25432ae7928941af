"""The input files of Abaqus and CalculiX."""
