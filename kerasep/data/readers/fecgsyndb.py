"""FECGSYNDB: abdominal ECG with a WFDB record for each component. Every lead is an example of its own."""

import collections
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kerasep.data.memo import Memo
from kerasep.data.mixture_set import MixtureSet
from kerasep.data.readers.splits import split_of
from kerasep.errors import AudioError, DataError, check_choice
from kerasep.host import files

_HEADER_NAME = re.compile(r"(?P<case>sub(?P<subject>\d+)_(?:.*_)?)(?P<component>mecg|fecg[12]|noise\d+)\.hea")
_SIGNAL_LINE = re.compile(r"(?P<file>[^\s/\\]+)\s+16\s+(?P<gain>[-+.\deE]+)(?:\((?P<baseline>-?\d+)\))?")
_SPLIT_BY_PLACE = ("train",) * 6 + ("valid",) * 2 + ("test",) * 2
_HEARTS = {
    2: {"maternal": "mecg", "fetal": "fecg1"},
    3: {"maternal": "mecg", "fetal1": "fecg1", "fetal2": "fecg2"},
}


def split_of_pregnancy(subject: int) -> str:
    """Pregnancies 1 to 6 train, 7 and 8 validate, 9 and 10 test, and so on in tens, whichever of them are on disk."""
    return _SPLIT_BY_PLACE[(subject - 1) % len(_SPLIT_BY_PLACE)]


def is_fecgsyndb(root: Path) -> bool:
    """Whether `root` holds such records: itself, in `sub01/`, or in `sub01/snr06dB/`."""
    patterns = ("sub*_mecg.hea", "sub*/sub*_mecg.hea", "sub*/*/sub*_mecg.hea", "snr*/sub*_mecg.hea")
    return any(_HEADER_NAME.fullmatch(path.name) for path in itertools.chain(*map(root.glob, patterns)))


class _Record(NamedTuple):
    """A WFDB record of 16-bit samples in one file. The wfdb package would parse the header anew for each window."""

    signal_file: Path
    samples: int
    sample_rate: int
    gains: tuple[float, ...]
    baselines: tuple[int, ...]

    def lead(self, lead: int, start: int, stop: int) -> np.ndarray:
        leads = len(self.gains)
        try:
            digital = np.fromfile(self.signal_file, "<i2", (stop - start) * leads, offset=2 * start * leads)
        except OSError as error:
            raise AudioError(f"{self.signal_file}: cannot be read: {error.strerror}. Download it again.") from None
        if len(digital) < (stop - start) * leads:
            raise AudioError(f"{self.signal_file}: is shorter than its header says. Download it again.")
        return (digital[lead::leads].astype(np.float32) - self.baselines[lead]) / self.gains[lead]


def _read_header(path: Path) -> _Record:
    lines = [line for line in files.read_text(path).splitlines() if line.strip() and not line.startswith("#")]
    try:
        _, leads, rate, samples, *_ = lines[0].split()
        signals = [match for line in lines[1:] if (match := _SIGNAL_LINE.match(line))]
        (signal_file,) = {signal["file"] for signal in signals}
        gains = tuple(float(signal["gain"]) for signal in signals)
        baselines = tuple(int(signal["baseline"] or 0) for signal in signals)
        record = _Record(path.with_name(signal_file), int(samples), int(rate), gains, baselines)
        if len(signals) == int(leads) and all(gains) and min(record.samples, record.sample_rate) > 0:
            return record
    except (IndexError, ValueError):
        pass
    raise DataError(f"{path}: is damaged, or is not the header of 16-bit signals in one file, as FECGSYNDB's are.")


class Fecgsyndb(MixtureSet):
    """Mother and fetus, or with three sources mother and twins. The mixture is the sum of all components.

    Args:
        root: The database, or any part of it.
        split: "train", "valid" or "test". By default the only one there is, or else "train".
        sample_rate: The rate to serve.
        num_sources: 2 leaves out the cases with twins, and 3 takes only those.
        source_names: `maternal` and `fetal` (or `fetal1`, `fetal2`), in the order wanted.
    """

    kind = "FECGSYNDB"

    def __init__(
        self,
        root: Path,
        *,
        split: str | None = None,
        sample_rate: int | None = None,
        num_sources: int | None = None,
        source_names: Sequence[str] | None = None,
    ) -> None:
        cases = _cases(root)
        present = {split_of_pregnancy(subject) for subject, _ in cases}
        split = (split_of(split) or split) if split else present.pop() if len(present) == 1 else "train"
        check_choice("split", split, ("train", "valid", "test"))
        hearts = _chosen_hearts(root, num_sources, source_names)
        self._hearts = tuple(hearts.values())
        self._header = Memo(_read_header)
        self._items: list[tuple[dict[str, Path], int]] = []
        names, labels, skipped = [], [], {}
        for (subject, case), headers in cases.items():
            if split != split_of_pregnancy(subject) or ("fecg2" in headers) != ("fecg2" in self._hearts):
                continue
            if missing := [heart for heart in self._hearts if heart not in headers]:
                skipped[case] = f"has no {missing[0]} record"
                continue
            for lead in range(len(self._header(headers["mecg"]).gains)):
                self._items.append((headers, lead))
                names.append(f"{case}_lead{lead + 1:02}")
                labels.append(tuple(f"sub{subject:02}-{role}" for role in hearts))
        if not names:
            raise DataError(
                f"{root}: has no complete case with {len(hearts)} hearts for {split}. "
                "Pregnancies sub01 to sub06 are train, sub07 and sub08 valid, sub09 and sub10 test."
            )
        super().__init__(names, num_sources=len(hearts), sample_rate=sample_rate, source_names=[*hearts], labels=labels)
        self.skipped = skipped

    def extent(self, index: int) -> tuple[int, int]:
        mother = self._header(self._items[index][0]["mecg"])
        return mother.samples, mother.sample_rate

    def read(self, index: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        headers, lead = self._items[index]
        mother = self._header(headers["mecg"])
        components = {}
        for component, path in headers.items():
            record = self._header(path)
            if (record.samples, record.sample_rate, len(record.gains)) != (*self.extent(index), len(mother.gains)):
                raise DataError(f"{path}: differs from {headers['mecg'].name} in length, rate or leads.")
            components[component] = record.lead(lead, start, stop)
        return np.sum(list(components.values()), axis=0), np.stack([components[heart] for heart in self._hearts])


def _chosen_hearts(root: Path, num_sources: int | None, source_names: Sequence[str] | None) -> dict[str, str]:
    """Maps each source's name to its component, in the order of the outputs."""
    count = len(source_names) if source_names else num_sources or 2
    hearts = _HEARTS.get(count, {})
    if not hearts or set(source_names or hearts) != set(hearts):
        asked = ", ".join(source_names) if source_names else f"{count} sources"
        raise DataError(f"{root}: holds maternal and fetal, or maternal, fetal1 and fetal2, but not {asked}.")
    return {name: hearts[name] for name in source_names or hearts}


def _cases(root: Path) -> dict[tuple[int, str], dict[str, Path]]:
    """The headers of each case's components, by pregnancy and the case's name."""
    cases: dict[tuple[int, str], dict[str, Path]] = collections.defaultdict(dict)
    for path in sorted(itertools.chain(*map(root.glob, ("sub*.hea", "*/sub*.hea", "*/*/sub*.hea")))):
        if match := _HEADER_NAME.fullmatch(path.name):
            cases[int(match["subject"]), match["case"].rstrip("_")][match["component"]] = path
    return dict(sorted(cases.items()))
