"""Communicator groups, collective errors, stored results, plans and their scheduler."""
