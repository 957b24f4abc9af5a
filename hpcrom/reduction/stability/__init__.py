"""Trains the reduced eigenproblem of each cluster, from which answers get their growth rates."""
