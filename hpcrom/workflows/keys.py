"""Has moved to `formats.keys`."""

from hpcrom.formats.keys import *  # noqa: F403
