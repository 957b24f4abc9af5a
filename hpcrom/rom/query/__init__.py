"""From a parameter point to an answer: the first guess, the solve and the error estimate."""
