"""EDF, EDF+ and BDF, through pyEDFlib."""

import collections
import datetime
import logging
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kerasep.errors import AudioError
from kerasep.host import files

_logger = logging.getLogger(__name__)

_VERSIONS = (b"0       ", b"\xffBIOSEMI")
_FULL_SCALE = 32767
_HEADER_BYTES = 256


class Layout(NamedTuple):
    signal_headers: list[dict[str, Any]]
    start: datetime.datetime
    record_seconds: float


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(_VERSIONS) and head[184:192].strip().isdigit() and b"\n" not in head[:_HEADER_BYTES]


def read(path: Path) -> tuple[np.ndarray, float, list[str], Layout]:
    import pyedflib

    try:
        # The library's own check of the size prints to standard output; a short file still fails without it.
        with pyedflib.EdfReader(str(path), pyedflib.DO_NOT_READ_ANNOTATIONS, pyedflib.DO_NOT_CHECK_FILE_SIZE) as reader:
            headers = reader.getSignalHeaders()
            if not headers:
                raise AudioError(f"{path}: holds annotations but no signal.")
            _check_size(path, reader.datarecords_in_file)
            rate = _ecg_rate(headers, path)
            kept = [index for index, header in enumerate(headers) if header["sample_frequency"] == rate]
            signals = np.stack([reader.readSignal(index) for index in kept], axis=1)
            layout = Layout([headers[index] for index in kept], reader.getStartdatetime(), reader.datarecord_duration)
    except (OSError, ValueError) as error:
        reason = str(error).removeprefix(f"{path}: ")
        raise AudioError(f"{path}: cannot be read as EDF: {reason}. Export it again as continuous EDF.") from None
    return signals, rate, [header["label"] for header in layout.signal_headers], layout


def write(folder: Path, name: str, signals: np.ndarray, layout: Layout) -> Path:
    """Keeps labels, units and the start time, but nothing that identifies the patient."""
    import pyedflib

    path = folder / f"{name}.edf"
    headers = []
    for header, lead in zip(layout.signal_headers, signals.T, strict=True):
        limit = _range_for(float(np.abs(lead).max()))
        ranges = {
            "physical_min": -limit,
            "physical_max": limit,
            "digital_min": -_FULL_SCALE,
            "digital_max": _FULL_SCALE,
        }
        headers.append(header | ranges)
    with files.atomic(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Forcing a specific record_duration")
        with pyedflib.EdfWriter(str(partial), len(headers), pyedflib.FILETYPE_EDFPLUS) as writer:
            writer.setDatarecordDuration(layout.record_seconds)
            writer.setSignalHeaders(headers)
            writer.setStartdatetime(layout.start)
            writer.writeSamples(np.ascontiguousarray(signals.T))
    return path


def _check_size(path: Path, records: int) -> None:
    with path.open("rb") as file:
        head = file.read(_HEADER_BYTES)
        count = int(head[252:256])
        file.seek(_HEADER_BYTES + 216 * count)
        record_bytes = (3 if head.startswith(b"\xff") else 2) * sum(int(file.read(8)) for _ in range(count))
    present = (path.stat().st_size - _HEADER_BYTES * (count + 1)) // record_bytes
    if present < records:
        raise AudioError(f"{path}: is cut off after {present} of its {records} data records. Copy it again.")


def _ecg_rate(headers: list[dict[str, Any]], path: Path) -> float:
    """The rate that holds most of the samples. Slower channels are tocograms, heart rates and the like."""
    samples: dict[float, float] = collections.defaultdict(float)
    for header in headers:
        samples[header["sample_frequency"]] += header["sample_frequency"]
    rate = max(samples, key=samples.__getitem__)
    if others := [header["label"] for header in headers if header["sample_frequency"] != rate]:
        _logger.warning("%s: leaving out %s, not sampled at %g Hz.", path, ", ".join(map(repr, others)), rate)
    return rate


def _range_for(peak: float) -> float:
    """The next power of two, rounded so that the header's eight characters hold it exactly."""
    limit = 2.0 ** math.ceil(math.log2(max(1.1 * peak, 2e-5)))
    return round(limit) if limit >= 1 else math.ceil(limit * 1e5) / 1e5
