"""The projected equations of one cluster."""
