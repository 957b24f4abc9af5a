"""With several parameters: surveys the sheets of solutions with the reduced model."""
