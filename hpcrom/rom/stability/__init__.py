"""Where each branch exists, where it is stable, and its critical points."""
