"""Sets several reduced models of one run side by side."""
