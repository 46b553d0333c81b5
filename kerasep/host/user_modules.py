"""Imports the modules that a user names, by `--import_module` or in a gin file."""

import contextlib
import importlib
import os
import sys
import traceback
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path

from kerasep.errors import SettingError, first_line

_imported_from_folders: set[str] = set()


def import_name_or_path(name_or_path: str) -> None:
    """A name is looked for in the working folder and then on Python's path. A path is a `.py` file or a package."""
    if not (name_or_path.endswith(".py") or {"/", os.sep} & set(name_or_path)):
        import_beside(name_or_path, Path.cwd(), "--import_module")
        return
    path = Path(name_or_path).absolute()
    path = path.parent if path.name == "__init__.py" else path
    if not (path / "__init__.py").is_file() and not (path.is_file() and path.suffix == ".py"):
        raise SettingError(f"{name_or_path}: there is no such Python file or package, for --import_module.")
    if "." in path.stem:
        raise SettingError(f"{name_or_path}: Python cannot import a file with a dot in its name. Rename it.")
    import_beside(path.stem, path.parent, "--import_module")


def import_beside(name: str, folder: Path, asker: str) -> None:
    """Looks in `folder` and then on Python's path, as do the module's own imports. `asker` is named in errors."""
    if not all(name.split(".")):
        raise SettingError(f"{asker}: {name!r} is not the name of a module.")
    importlib.invalidate_caches()
    _make_room(name.partition(".")[0], folder)
    try:
        with _first_on_the_path(folder):
            importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise SettingError(f"{asker}: there is no module {name!r} in {folder} or on Python's path.") from None
        place = _place(error) or f"{asker}: the module {name!r}"
        raise SettingError(f"{place}: cannot be imported: {type(error).__name__}: {first_line(error)}") from error


def _make_room(name: str, folder: Path) -> None:
    """Python would hand back any module of that name that it has. Two experiments may each have a `mine.py`."""
    found = PathFinder.find_spec(name, [str(folder)])
    if not (found and found.origin):
        return
    if name in sys.modules:
        present = getattr(sys.modules[name], "__file__", None)
        if present and Path(present).resolve() == Path(found.origin).resolve():
            return
        if name not in _imported_from_folders:
            raise SettingError(f"{found.origin}: has the name of a module that is imported already. Rename it.")
        for stale in [each for each in sys.modules if each.partition(".")[0] == name]:
            del sys.modules[stale]
    _imported_from_folders.add(name)


@contextlib.contextmanager
def _first_on_the_path(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            sys.path.remove(str(folder))


def _place(error: BaseException) -> str | None:
    """The line of the named module at which it failed."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}"
    frames = (frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>")
    return next((f"{frame.filename}, line {frame.lineno}" for frame in frames), None)
