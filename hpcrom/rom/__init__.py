"""The reduced model. Needs neither MPI nor DOLFINx."""
