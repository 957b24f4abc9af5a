"""One step along a branch: the predictor and the pseudo-arclength corrector."""
