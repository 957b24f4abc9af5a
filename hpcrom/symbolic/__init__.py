"""One parser and one graph for all arithmetic: evaluation, derivatives and separation."""
