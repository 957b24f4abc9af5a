"""Communicator groups, collective errors, row distribution and the deadline."""
