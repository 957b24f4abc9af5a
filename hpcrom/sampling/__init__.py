"""Where to solve next, and the snapshots that are solved there."""
