"""Goes through a user's folders, past hidden files and what operating systems leave lying about."""

import logging
import os
from collections.abc import Callable, Iterator

from kerasep.host.files import PathLike

Entry = os.DirEntry[str]
Unreadable = Callable[[OSError], None]

_LITTER = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")

_logger = logging.getLogger(__name__)


def _warn(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError | NotADirectoryError):
        _logger.warning("Skipped %s: %s.", error.filename, str(error.strerror).lower())


def listing(folder: PathLike, unreadable: Unreadable = _warn) -> list[Entry]:
    """A folder's entries by name."""
    try:
        with os.scandir(folder) as entries:
            shown = [entry for entry in entries if not entry.name.startswith(".") and entry.name not in _LITTER]
    except OSError as error:
        unreadable(error)
        return []
    return sorted(shown, key=lambda entry: entry.name)


def files_under(folder: PathLike, unreadable: Unreadable = _warn, claimed: set[str] | None = None) -> Iterator[Entry]:
    """Yields all but the folders, in a fixed order, following links but not in circles.

    Args:
        folder: Where to start.
        unreadable: Is told of each folder that cannot be listed.
        claimed: The real paths of folders to stay out of. With it, a folder that several links lead to is entered once.
    """

    def under(parent: PathLike, above: frozenset[str]) -> Iterator[Entry]:
        above |= {os.path.realpath(parent)}
        entries = listing(parent, unreadable)
        subfolders = {entry.name: os.path.realpath(entry) for entry in entries if _is_folder(entry)}
        entered = set()
        for entry in sorted(entries, key=os.DirEntry.is_symlink):  # A folder goes by its own name before a link's.
            if (real := subfolders.get(entry.name)) and real not in above and real not in (claimed or ()):
                entered.add(entry.name)
                if claimed is not None:
                    claimed.add(real)
        for entry in entries:
            if entry.name in entered:
                yield from under(entry.path, above)
            elif entry.name not in subfolders:
                yield entry

    return under(folder, frozenset())


def _is_folder(entry: Entry) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # A link that leads to itself.
        return False
