"""Communicator groups, collective errors, partition-free ordering, and the task farm."""
