"""What holds beside the weak form: boundary values, ties, and conserved integrals."""
