"""Built-in studies, as ordinary study files."""

from pathlib import Path


def builtin_studies() -> dict[str, Path]:
    """The file of each built-in study, by name."""
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
