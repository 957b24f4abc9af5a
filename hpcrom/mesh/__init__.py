"""The input mesh as plain arrays: grids, Gmsh and XDMF files, boundary marks."""
