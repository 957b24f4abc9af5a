"""Runs a user's Python file, with the modules and the data that lie beside it.

While its code runs, the file's folder is the working directory, and the first place in which
imports are looked for. The modules that are found there belong to this one `UserFile`: they are
compiled from their source, and are in `sys.modules` only for that time. So an edit is always seen,
and two studies never share a module.
"""

import os
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib import machinery
from pathlib import Path
from types import CodeType, FrameType, ModuleType
from typing import Any

_MAIN = "_hpcrom_equations"
_PACKAGE = __name__.partition(".")[0]

_running: ContextVar["UserFile | None"] = ContextVar("running", default=None)
_used: ContextVar[set[Path] | None] = ContextVar("used", default=None)


@contextmanager
def files_used() -> Iterator[set[Path]]:
    """Collect the modules and the data files that users' code reads within the block."""
    _watch_opened_files()
    used: set[Path] = set()
    token = _used.set(used)
    try:
        yield used
    finally:
        _used.reset(token)


def files_of(script: Path) -> set[Path]:
    """Return the files of a script that runs as an ordinary program, and not as a `UserFile`.

    These are the script, the imported modules in or below its folder that belong to no installed
    package, and the existing files that the code of any of them names.
    """
    script = located(script)
    sources = {script}
    for name, module in list(sys.modules.items()):
        # Asking a lazy module for an attribute would import it, so look into its dictionary.
        origin = getattr(module, "__dict__", {}).get("__file__")
        if not isinstance(origin, str) or name.partition(".")[0] == _PACKAGE:
            continue
        path = Path(os.path.normpath(Path(origin).absolute()))
        if not path.is_relative_to(script.parent):
            path = located(path)  # The folder may have been reached through a symbolic link.
        if path.is_relative_to(script.parent) and not _is_installed(path):
            sources.add(path)
    with files_used() as used:
        for path in sources:
            _note(path)
            if path.is_file() and (path == script or path.suffix == ".py"):
                _compiled(path, str(path))
    return used


def located(path: Path) -> Path:
    """Return a file's path as its own code sees it, in a folder that has no symbolic links."""
    return path.parent.resolve() / path.name


class UserFile:
    """A user's file. It is also the finder of its own modules, for `sys.meta_path`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._located = located(path)
        self._modules: dict[str, ModuleType] = {}
        self._own = {_MAIN}  # The top-level names of its modules.
        self._added: list[str] = []  # What its code has added to sys.path.
        self._outer_path: list[str] = []

    def names(self) -> dict[str, Any]:
        """Run the file, and return what it defines."""
        with self.running():
            module = sys.modules[_MAIN] = ModuleType(_MAIN)
            module.__file__ = str(self._located)
            exec(_compiled(self._located, str(self.path)), vars(module))
        return vars(module)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Set up the file's working directory and imports. All its code must run within this."""
        folder = self._located.parent
        if _running.get() is self or not folder.is_dir():
            yield
            return
        with chdir(folder), self._own_imports():
            token = _running.set(self)
            try:
                yield
            finally:
                _running.reset(token)

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> machinery.ModuleSpec | None:
        """Find a module beside the file, or return None to leave it to Python's own finders."""
        if path is not None:
            return _find(name, path) if self.owns(name) else None
        if name in sys.stdlib_module_names or name in (_PACKAGE, "__main__"):
            return None
        spec = _find(name, self._folders())
        if spec is None:
            return None
        if spec.loader is None:
            # As in Python, a folder without __init__.py gives way to any module of its name.
            finders = (finder for finder in sys.meta_path if finder is not self)
            others = (finder.find_spec(name, None) for finder in finders)
            if any(other is not None and other.origin is not None for other in others):
                return None
        self._own.add(name)
        return spec

    def owns(self, module: str) -> bool:
        """Tell whether the module of this dotted name is the file itself or lies beside it."""
        return module.partition(".")[0] in self._own

    def _folders(self) -> list[str]:
        """Return the folders in which the file's own modules are looked for."""
        return [str(self._located.parent), *map(os.path.abspath, self._additions())]

    def _additions(self) -> list[str]:
        """Return what the file's code has added to `sys.path`, but for installed packages."""
        added = (str(entry) for entry in sys.path if entry not in self._outer_path)
        return [entry for entry in added if not _is_installed(Path(entry))]

    @contextmanager
    def _own_imports(self) -> Iterator[None]:
        """Swap the file's modules and search path in for the block, and out again after it."""
        self._outer_path = list(sys.path)
        sys.path[:0] = self._added
        # The caller may have imported modules of the same names: those are put aside.
        for folder in self._folders():
            for name in {entry.name.partition(".")[0] for entry in Path(folder).glob("*")}:
                if name in sys.modules:
                    self.find_spec(name)
        hidden = self._take_modules()
        sys.modules.update(self._modules)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self._modules = self._take_modules()
            sys.modules.update(hidden)
            self._added = self._additions()
            sys.path[:] = [entry for entry in sys.path if str(entry) not in self._added]

    def _take_modules(self) -> dict[str, ModuleType]:
        """Remove all modules with the names of the file's own from `sys.modules`; return them."""
        return {name: sys.modules.pop(name) for name in list(sys.modules) if self.owns(name)}


class _SourceLoader(machinery.SourceFileLoader):
    """Ignores __pycache__, which misses an edit within one second that keeps the file's size."""

    def get_code(self, fullname: str) -> CodeType:
        return _compiled(Path(self.path), self.path)


def _find(name: str, folders: Sequence[str]) -> machinery.ModuleSpec | None:
    """Find a module in these folders, with new finders, since Python's own cache their listings.

    A true module or package goes before a folder that has no __init__.py.
    """
    loaders = [
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (_SourceLoader, machinery.SOURCE_SUFFIXES),
    ]
    found = (machinery.FileFinder(folder, *loaders).find_spec(name) for folder in folders)
    spec = min(filter(None, found), key=lambda spec: spec.loader is None, default=None)
    if spec is not None and spec.origin is not None:
        _note(Path(spec.origin))
    return spec


def _compiled(path: Path, shown: str) -> CodeType:
    """Compile a source file under the name `shown`, and note the files that its strings name."""
    code = compile(path.read_bytes(), shown, "exec", dont_inherit=True)
    # A compiled library, such as HDF5, opens files unseen. So files that the code names count too.
    for text in _strings(code):
        if not text.startswith(os.sep):
            _note(Path(text))
            _note(path.parent / text)
    return code


def _strings(constant: object) -> Iterator[str]:
    """Yield every string among the constants of compiled code, at any depth."""
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, CodeType):
        yield from _strings(constant.co_consts)
    elif isinstance(constant, tuple | frozenset):
        for item in constant:
            yield from _strings(item)


def _note(path: Path) -> None:
    """Add an existing file to those that `files_used` is collecting, if it is."""
    used = _used.get()
    with suppress(OSError):  # A text may be too long for a name.
        if used is not None and path.is_file():
            # Links are not followed: the copy must lie where the code looks for it.
            used.add(Path(os.path.normpath(path.absolute())))


def _is_installed(path: Path) -> bool:
    """Tell whether a path belongs to an installed package or to the standard library."""
    packages = {"site-packages", "dist-packages"}.intersection(path.parts)
    return bool(packages) or path.is_relative_to(sysconfig.get_path("stdlib"))


@cache
def _watch_opened_files() -> None:
    """Install the audit hook. That is done once, since a hook cannot be removed."""
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    """Note each file that the code of the running `UserFile` opens for reading."""
    file = _running.get() if event == "open" else None
    if file is None:
        return
    name, _, flags = arguments
    if flags & os.O_WRONLY or not _called_by(file, sys._getframe()):
        return
    if not isinstance(name, int):  # A file descriptor has no name.
        path = Path(os.fsdecode(name))
        if not _is_installed(path):
            _note(path)


def _called_by(file: UserFile, frame: FrameType | None) -> bool:
    """Tell whether the file's code is at work, and not hpcrom, or the import of some library."""
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if file.owns(module):
            return True
        if module.startswith("importlib._bootstrap"):
            return False
        frame = frame.f_back
    return False
