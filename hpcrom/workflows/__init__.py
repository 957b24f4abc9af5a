"""Run, validate, compare and doctor: the order of the stages, and the run folder."""
