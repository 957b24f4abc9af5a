"""Takes any number of points through `hpcrom solve`, a batch at a time, in bounded memory."""
