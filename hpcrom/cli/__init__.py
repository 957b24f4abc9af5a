"""Arguments, progress and messages. No numerics."""
