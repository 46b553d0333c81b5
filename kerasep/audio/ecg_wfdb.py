"""WFDB records, through the wfdb package. A record is named by its header."""

import datetime
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kerasep.errors import AudioError
from kerasep.host import files

_RECORD_LINE = re.compile(rb"(?:\s*#[^\n]*\n)*\s*[-\w]+(?:/\d+)?[ \t]+\d+\s")
_SIGNAL_FILE = re.compile(rb"^[ \t]*([-\w]+\.\w+)[ \t]", re.MULTILINE)


class Layout(NamedTuple):
    sample_rate: float
    leads: list[str]
    units: list[str]
    start_time: datetime.time | None
    start_date: datetime.date | None


def recognises(path: Path, head: bytes) -> bool:
    return path.suffix == ".hea" and _RECORD_LINE.match(head) is not None


def signal_files(path: Path) -> list[Path]:
    return [path.parent / name.decode() for name in _SIGNAL_FILE.findall(path.read_bytes())]


def read(path: Path) -> tuple[np.ndarray, float, list[str], Layout]:
    import wfdb

    try:
        record = wfdb.rdrecord(str(path.absolute().with_suffix("")))
    except FileNotFoundError as error:
        missing = Path(error.filename).name if error.filename else "its signal file"
        raise AudioError(f"{path}: needs {missing} beside it.") from None
    except Exception as error:  # the package raises bare `Exception`s, among many other kinds
        raise AudioError(f"{path}: is damaged, or its signal file is cut off ({error}). Copy both again.") from None
    if record.p_signal is None:
        raise AudioError(f"{path}: holds no signal.")
    leads = [name or f"lead{number}" for number, name in enumerate(record.sig_name, 1)]
    return record.p_signal, record.fs, leads, Layout(record.fs, leads, record.units, record.base_time, record.base_date)


def write(folder: Path, name: str, signals: np.ndarray, layout: Layout) -> Path:
    import wfdb

    if not re.fullmatch(r"[-\w]+", name, re.ASCII):
        raise AudioError(f"{folder / name}: a WFDB record's name takes only letters, digits, hyphens and underscores.")
    leads = layout.leads
    if len(set(leads)) < len(leads):  # allowed in a header, but not by the package's writer
        leads = [f"{lead}{number}" for number, lead in enumerate(leads, 1)]
    peaks = np.abs(np.nan_to_num(signals)).max(axis=0)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=files.PARTIAL_PREFIX, dir=folder) as partial:
        wfdb.wrsamp(
            name,
            fs=layout.sample_rate,
            units=layout.units,
            sig_name=leads,
            p_signal=signals,
            fmt=["16"] * len(leads),
            adc_gain=[float(f"{32000 / peak:.3g}") if peak > 1e-9 else 1.0 for peak in peaks],
            baseline=[0] * len(leads),
            base_time=layout.start_time,
            base_date=layout.start_date,
            write_dir=partial,
        )
        for suffix in (".dat", ".hea"):  # the header last, so that it never names a file that is not there
            (Path(partial) / f"{name}{suffix}").replace(folder / f"{name}{suffix}")
    return folder / f"{name}.hea"
