"""From a parameter point to an answer: selection, first guess, solve and error estimate."""
