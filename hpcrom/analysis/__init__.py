"""Sweeps, uncertainty and optimization on a reduced model. Needs neither MPI nor DOLFINx."""
