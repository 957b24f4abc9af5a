"""A user's own DOLFINx objects: from them to a problem, and from an answer back into them."""
