"""Finds the null modes of the discrete equations. `floating` and `conservation` hold them."""
