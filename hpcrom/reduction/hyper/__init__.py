"""Hyper-reduction by empirical quadrature."""
