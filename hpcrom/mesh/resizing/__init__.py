"""Makes a finer or a coarser mesh of the same domain."""
