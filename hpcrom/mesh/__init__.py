"""The input mesh as plain arrays, in slices: grids, Gmsh and XDMF files, boundary marks."""
