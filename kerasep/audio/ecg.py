"""ECG recordings as EDF, WFDB or CSV: told from their content, and written back in the kind they came in."""

import dataclasses
import logging
import math
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from kerasep.audio import ecg_csv, ecg_edf, ecg_wfdb, limits
from kerasep.errors import AudioError
from kerasep.host.files import PathLike

_logger = logging.getLogger(__name__)

_SNIFFED_BYTES = 8192
_LONGEST_BRIDGE = 0.02  # seconds: a longer gap could hide a fetal QRS complex
_WORKBOOKS = (".xlsx", ".xls", ".ods", ".numbers")


class _Format(Protocol):
    def recognises(self, path: Path, head: bytes) -> bool: ...

    def read(self, path: Path) -> tuple[np.ndarray, float | None, list[str], Any]: ...

    def write(self, folder: Path, name: str, signals: np.ndarray, layout: Any) -> Path: ...


_FORMATS: dict[str, _Format] = {"edf": ecg_edf, "wfdb": ecg_wfdb, "csv": ecg_csv}
_SUFFIXES = {"edf": ".edf", "wfdb": ".hea", "csv": ".csv"}


@dataclasses.dataclass(frozen=True, eq=False)
class EcgRecording:
    """A recording of one or more leads.

    Attributes:
        signals: float32 `(samples, leads)` in the file's own units, with gaps bridged.
        sample_rate: In Hz.
        leads: Each lead's name.
        kind: "edf", "wfdb" or "csv".
        path: Where it was read.
        layout: What else the format needs to write a file like this one.
        gaps: `(samples, leads)`: where samples are missing for too long to be guessed. Outputs lack them too.
    """

    signals: np.ndarray
    sample_rate: int
    leads: tuple[str, ...]
    kind: str
    path: Path
    layout: Any = dataclasses.field(repr=False)
    gaps: np.ndarray = dataclasses.field(repr=False)

    @property
    def suffix(self) -> str:
        """The extension of the file that `write_ecg` returns."""
        return _SUFFIXES[self.kind]


def is_ecg(path: PathLike) -> bool:
    """Whether the file is EDF, a WFDB header, or a table of numbers. Reads only its start."""
    return _kind(Path(path)) is not None


def is_named_as_table(path: Path) -> bool:
    return path.suffix.lower() in (*ecg_csv.SUFFIXES, *_WORKBOOKS) and path.is_file()


def files_of(path: Path) -> list[Path]:
    """The file itself, and for a WFDB header the signal files that it names."""
    return [path, *ecg_wfdb.signal_files(path)] if path.suffix == ".hea" and _kind(path) == "wfdb" else [path]


def read_ecg(path: PathLike, sample_rate: int | None = None) -> EcgRecording:
    """Reads a whole recording. `sample_rate` is for a CSV that has no time column; other files state their own."""
    path = Path(path)
    kind = _kind(path)
    if kind is None and is_named_as_table(path):
        if path.suffix.lower() in _WORKBOOKS:
            raise AudioError(f"{path}: is a workbook. Save it as CSV.")
        kind = "csv"  # whose reader can say what is wrong with it
    if kind is None:
        problem = "is not EDF, a WFDB header (.hea) or a CSV of numbers" if path.exists() else "does not exist"
        raise AudioError(f"{path}: {problem}.")
    try:
        signals, stated_rate, leads, layout = _FORMATS[kind].read(path)
    except ImportError as error:
        raise AudioError(f"{path}: reading it needs {error.name}: pip install 'kerasep[ecg]'.") from None
    if not signals.size:
        raise AudioError(f"{path}: is empty: it has a header but no samples.")
    rate = stated_rate or sample_rate
    if not rate:
        raise AudioError(
            f"{path}: does not say its sample rate. Add a column named time, in seconds, or give the rate."
        )
    # The signals go back at the file's own rate, so rounding it only shows the model a slightly faster or slower heart.
    rate = limits.check_sample_rate(round(rate) if math.isfinite(rate) else rate, path)
    bridged, gaps = _bridged(signals, rate, leads, path)
    return EcgRecording(bridged, rate, tuple(leads), kind, path, layout, gaps)


def write_ecg(folder: PathLike, source_name: str, signals: np.ndarray, like: EcgRecording) -> Path:
    """Writes `(samples[, leads])` as `<folder>/<source_name>`, with the kind, leads, units and timing of `like`."""
    signals = np.asarray(signals, np.float64)
    signals = signals[:, None] if signals.ndim == 1 else signals
    path = Path(folder) / f"{source_name}{like.suffix}"
    if signals.shape != like.signals.shape or not np.isfinite(signals).all():
        raise AudioError(f"{path}: takes finite samples of shape {like.signals.shape}, as {like.path} has.")
    if path.exists() and like.path.exists() and path.samefile(like.path):
        raise AudioError(f"{path}: is the input. Choose another output folder.")
    try:
        return _FORMATS[like.kind].write(Path(folder), source_name, np.where(like.gaps, np.nan, signals), like.layout)
    except OSError as error:
        raise AudioError(f"{path}: cannot be written: {error.strerror or error}.") from None


def _kind(path: Path) -> str | None:
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            head = file.read(_SNIFFED_BYTES)
    except OSError:
        return None
    return next((kind for kind, form in _FORMATS.items() if form.recognises(path, head)), None)


def _bridged(signals: np.ndarray, rate: int, leads: list[str], path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Draws straight lines over missing samples, as while an electrode is off. Also returns where those are long."""
    with np.errstate(over="ignore"):
        signals = signals.astype(np.float32)
    gaps = np.zeros(signals.shape, bool)
    for name, lead, in_gap in zip(leads, signals.T, gaps.T, strict=True):
        missing = ~np.isfinite(lead)
        if missing.any():
            _logger.warning("%s: lead %r lacks %d samples.", path, name, missing.sum())
            known, runs = np.flatnonzero(~missing), np.cumsum(~missing)[missing]
            lead[missing] = np.interp(np.flatnonzero(missing), known, lead[known]) if len(known) else 0
            in_gap[missing] = np.bincount(runs)[runs] > _LONGEST_BRIDGE * rate
    return signals, gaps
