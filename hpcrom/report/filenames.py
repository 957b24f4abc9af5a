"""File names made of names from a study file."""

import re
from collections.abc import Iterable

_MOST_BYTES = 120


def distinct_stems(texts: Iterable[str]) -> list[str]:
    """One safe stem for each text. They differ even where the file system ignores letter case."""
    stems = []
    taken = set()
    for text in texts:
        safe = re.sub(r"[^\w.=+-]+", "_", text).encode()[:_MOST_BYTES].decode(errors="ignore")
        stem = safe
        count = 1
        while stem.casefold() in taken:
            count += 1
            stem = f"{safe}-{count}"
        taken.add(stem.casefold())
        stems.append(stem)
    return stems
