"""Another system's output files, scored as if they came from a model."""

import collections
import logging
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kerasep import audio
from kerasep.data import Example, MixtureSet
from kerasep.data.channels import to_channels, with_channel_axis, without_mono_axis
from kerasep.data.mixture_set import spread
from kerasep.data.readers.alignment import align
from kerasep.data.readers.index import walk
from kerasep.data.readers.roles import NOISE, SPEECH
from kerasep.data.readers.stems import MIXTURE, stem_files
from kerasep.errors import DataError
from kerasep.evaluation.decibels import audible
from kerasep.evaluation.systems import System
from kerasep.evaluation.trial import Trial

_MOST_RAGGED_SECONDS = 0.1
_MIXTURES_TO_LINE_UP = 5

logger = logging.getLogger(__name__)


class Estimates(System):
    """`<mixture's name>/<source name>.wav` under one folder, or `<mixture's name>.wav` for one named source.

    Attributes:
        scored: The named sources that have files. Without any, files are matched to references by their scores.
    """

    runs = False

    def __init__(self, folder: str) -> None:
        self.name, self.settings, self.ordered = folder, {}, False
        self.scored: tuple[str, ...] = ()
        self._root = Path(folder).expanduser()
        if not self._root.is_dir():
            raise DataError(f"{folder}: there is no such folder, for --estimates.")
        self._recordings = [Path(entry.path) for entry in walk(self._root)]
        if not self._recordings:
            raise DataError(f"{folder}: holds no recordings. Give the folder that the other system wrote.")
        self._files: dict[str, dict[str, Path]] = {}
        self._roles: tuple[str, ...] = ()
        self._delay = 0
        self._warned = False

    @property
    def is_denoiser(self) -> bool:
        """Whether the files are named as a denoiser's outputs are."""
        stems = {path.stem.lower() for path in self._recordings} - {MIXTURE}
        return SPEECH in stems and stems <= {SPEECH, NOISE}

    def find(self, mixtures: MixtureSet, named_by_user: bool) -> audio.Info:
        """Finds every mixture's files before any is scored, and returns the header of the first."""
        self._roles = mixtures.source_names or ()
        places = self._places(mixtures.names)
        for name, place in places.items():
            files = stem_files(place) if place.is_dir() else {self._lone_source(place, named_by_user).lower(): place}
            self._files[name] = {source: path for source, path in files.items() if source != MIXTURE} or files
        present = {source for files in self._files.values() for source in files}
        self.scored = tuple(role for role in self._roles if role.lower() in present)
        self.ordered = bool(self.scored)
        for name, files in self._files.items():
            if lacking := [role for role in self.scored if role.lower() not in files]:
                raise DataError(f"{places[name]}: has no file for the source {lacking[0]!r}, as other mixtures do.")
        if self.scored and (ignored := sorted(present - {role.lower() for role in self.scored})):
            logger.warning(
                "Not scored, since the data's sources are %s: %s.", ", ".join(self._roles), ", ".join(ignored)
            )
        return audio.info(self._paths(mixtures.names[0])[0])

    def line_up(self, mixtures: MixtureSet) -> None:
        """Takes out a delay that most of a few mixtures show, as a live system's do. It would ruin every score."""
        delays = [self._delay_of(example) for example in spread(mixtures, _MIXTURES_TO_LINE_UP)]
        [(delay, count)] = collections.Counter(delays).most_common(1)
        if delay and 2 * count > len(delays):
            self._delay = self.settings["delay_samples"] = delay
            logger.info("The estimates' delay is %d samples, and is taken out.", delay)

    def separate(self, example: Example) -> np.ndarray:
        return np.stack([self._read(path, example) for path in self._paths(example.name)])

    def trial(self, example: Example) -> Trial:
        outputs, sounding = self.separate(example), audible(example.sources)
        if self.ordered:
            sources = [source for source in sounding if self._roles[source] in self.scored]
            matches = [self.scored.index(self._roles[source]) for source in sources]
            return Trial(example, outputs, np.array(sources, int), np.array(matches, int))
        if len(outputs) < len(sounding):
            raise DataError(
                f"{self._paths(example.name)[0].parent}: has {len(outputs)} file(s) for {len(sounding)} sources. "
                "To score only some, name each file after its source, and give --source_names if the data has none."
            )
        return Trial.match(example, outputs, ordered=False)

    def _delay_of(self, example: Example) -> int:
        given = [self._roles.index(role) for role in self.scored] or slice(None)
        references = np.atleast_3d(example.sources[given]).sum(axis=(0, 2))
        outputs = np.atleast_3d(self.separate(example)).sum(axis=(0, 2))
        found = align(references, outputs, example.sample_rate)
        return found.lag if found else 0

    def _paths(self, name: str) -> list[Path]:
        files = self._files[name]
        return [files[source.lower()] for source in self.scored or sorted(files)]

    def _places(self, names: Sequence[str]) -> dict[str, Path]:
        """Each mixture's folder or file: at the path of its name, or else the only one deeper down that ends in it."""
        exact: dict[str, list[Path]] = collections.defaultdict(list)
        deeper: dict[str, list[Path]] = collections.defaultdict(list)
        folders = {path.parent: path.parent for path in self._recordings if path.parent != self._root}
        for place, spelt in (folders | {path: path.with_suffix("") for path in self._recordings}).items():
            parts = spelt.relative_to(self._root).parts
            for start in range(len(parts)):
                (deeper if start else exact)[_key("/".join(parts[start:]))].append(place)
        found = {name: exact.get(_key(name)) or deeper.get(_key(name), []) for name in names}
        if missing := [name for name, places in found.items() if not places]:
            raise DataError(
                f"{self.name}: has nothing for {len(missing)} of the {len(names)} mixtures, such as {missing[0]!r}. "
                "It must hold <mixture's name>/<source name>.wav, or <mixture's name>.wav for one named source."
            )
        for name, (first, *others) in found.items():
            if others:
                raise DataError(f"{first} and {others[0]}: both could be the outputs for {name!r}. Keep one.")
        return {name: places[0] for name, places in found.items()}

    def _lone_source(self, path: Path, named_by_user: bool) -> str:
        if SPEECH in self._roles:
            return SPEECH
        if len(self._roles) > 1 and not named_by_user:
            raise DataError(f"{path}: could be any of {', '.join(self._roles)}. Name it first in --source_names.")
        return self._roles[0] if self._roles else path.stem

    def _read(self, path: Path, example: Example) -> np.ndarray:
        """At the example's rate, channel count, timing and length."""
        signal, rate = audio.read(path)
        samples, channels = with_channel_axis(example.mixture, 2).shape
        signal = audio.resample(to_channels(with_channel_axis(signal, 2), channels, path), rate, example.sample_rate)
        excess = (len(signal) - samples) / example.sample_rate
        if abs(excess) > _MOST_RAGGED_SECONDS:
            raise DataError(
                f"{path}: lasts {len(signal) / example.sample_rate:.2f} s, and its mixture "
                f"{samples / example.sample_rate:.2f} s. Check that it is of this data, and check --mode."
            )
        if abs(len(signal) - samples) > 1 and not self._warned:
            self._warned = True
            logger.warning(
                "%s is %+.3f s off its mixture's length. Such files are cut or padded at the end.", path, excess
            )
        signal = np.pad(signal, ((max(0, -self._delay), samples + max(0, self._delay)), (0, 0)))
        return without_mono_axis(signal[max(0, self._delay) :][:samples])


def _key(name: str) -> str:
    """Some readers write a subfolder's name with an underscore, and some file systems decompose accents."""
    return unicodedata.normalize("NFC", name).replace("/", "_")
