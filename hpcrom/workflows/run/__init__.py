"""The offline stages of `hpcrom run`."""
