"""The full-order model on DOLFINx."""
