"""Has moved to `formats.summary`."""

from hpcrom.formats.summary import *  # noqa: F403
