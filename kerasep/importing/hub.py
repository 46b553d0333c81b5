"""Downloads single files of a model on the Hugging Face hub, into the hub's own cache."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import kerasep
from kerasep.errors import ModelError, first_line
from kerasep.importing.extra import import_extra

_LOG = logging.getLogger(__name__)
_NAME = re.compile(r"(?:https://huggingface\.co/)?(\w[\w.-]*/\w[\w.-]*)/?(?:@(\w[\w./-]*))?", re.ASCII)
_NOT_FOUND = 404


def parse_name(text: str) -> tuple[str, str | None] | None:
    """The model and the revision in `owner/model[@revision]`, or in the address of its page."""
    match = _NAME.fullmatch(text)
    return match and (match[1], match[2])


class Repository:
    """One revision of one model."""

    def __init__(self, name: str, revision: str | None = None) -> None:
        self.name = name
        self._revision = revision
        self._snapshot: Path | None = None

    def first_of(self, file_names: Sequence[str]) -> Path:
        """Without a network nothing can be known to be absent, so a failure counts only if no file is to be had."""
        failure = None
        for file_name in file_names:
            try:
                if path := self._download(file_name):
                    return path
            except ModelError as error:
                failure = error
        raise failure or ModelError(
            f"{self.name}: there is no such file or folder, and the hub has no {' or '.join(file_names)} by this name."
        )

    def optional(self, file_name: str) -> Path | None:
        try:
            return self._download(file_name)
        except ModelError as error:
            if file_name != "README.md":
                raise
            _LOG.warning("%s The licence that it may state is not recorded.", error)
            return None

    def _download(self, file_name: str) -> Path | None:
        client = import_extra("huggingface_hub")
        try:
            path = Path(
                client.hf_hub_download(
                    self.name,
                    file_name,
                    revision=self._revision,
                    library_name="kerasep",
                    library_version=kerasep.__version__,
                )
            )
        except Exception as error:  # The client's errors, and those of its HTTP library, change between releases.
            absent = isinstance(error, client.errors.EntryNotFoundError) and not isinstance(error, FileNotFoundError)
            if absent or _status(error) == _NOT_FOUND:
                return None
            raise ModelError(f"{self.name}: is not on disk, and {_cause(file_name, error)}") from None
        if self._snapshot not in (None, path.parent):
            raise ModelError(f"{self.name}: changed on the hub while it was downloaded. Try again.")
        self._snapshot = path.parent
        return path


def _status(error: BaseException) -> int | None:
    statuses = (getattr(getattr(each, "response", None), "status_code", None) for each in (error, error.__cause__))
    return next(filter(None, statuses), None)


def _cause(file_name: str, error: Exception) -> str:
    if (status := _status(error)) in (401, 403):
        return f"the hub refused its {file_name} ({status}). Check the name; a private model needs `hf auth login`."
    return f"its {file_name} could not be downloaded: {first_line(error.__cause__ or error).rstrip('.')}."
