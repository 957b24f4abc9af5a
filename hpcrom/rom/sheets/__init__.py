"""With several parameters: where each branch exists, by continuation of the reduced model."""
