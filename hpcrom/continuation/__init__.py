"""Continuation of any nonlinear system: branches, bifurcations, stability and discovery."""
