"""The XML and legacy files of VTK."""
