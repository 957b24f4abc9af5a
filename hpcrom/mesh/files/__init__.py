"""Reads Gmsh and XDMF files."""
