"""MUSDB18, MUSDB18-HQ, and any folder of songs with a file for each stem."""

import itertools
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kerasep.data.mixture_set import MixtureSet
from kerasep.data.readers.index import subfolders
from kerasep.data.readers.splits import choose_split, split_of, splits_among
from kerasep.data.readers.stems import MIXTURE, STEM_SUFFIXES, StemFile, StemFolder, Stems, stem_files
from kerasep.errors import DataError, suggestion
from kerasep.host.walking import listing

logger = logging.getLogger(__name__)

VALIDATION_SONGS = frozenset(
    {
        "ANiMAL - Rockshow",
        "Actions - One Minute Smile",
        "Alexander Ross - Goodbye Bolero",
        "Clara Berry And Wooldog - Waltz For My Victims",
        "Fergessen - Nos Palpitants",
        "James May - On The Line",
        "Johnny Lokke - Promises & Lies",
        "Leaf - Summerghost",
        "Meaxic - Take A Step",
        "Patrick Talbot - A Reason To Leave",
        "Skelpolu - Human Mistakes",
        "Traffic Experiment - Sirens",
        "Triviul - Angelsaint",
        "Young Griffo - Pennies",
    }
)

_REST = "accompaniment"
_INSTRUMENTS = ("drums", "bass", "other")
_DEFAULT_NAMES = {2: ("vocals", _REST), 4: ("vocals", *_INSTRUMENTS)}
_SUMS = (MIXTURE, "linear_mixture")
_HELD_OUT_EVERY = 7
_SNIFFED_SONGS = 8

# A signal as a sum of stems: the sign of each.
_Recipe = dict[str, int]


def is_songs(root: Path, source_names: Sequence[str] | None = None) -> bool:
    """Whether `root`, or a split of it, holds stem files or folders of stems."""
    known = {"vocals", MIXTURE, _REST, *_INSTRUMENTS, *(name.lower() for name in source_names or ())}
    for folder in splits_among(subfolders(root)).values() or [root]:
        for entry in itertools.islice(listing(folder), _SNIFFED_SONGS):
            if entry.name.lower().endswith(STEM_SUFFIXES):
                return True
            stems = stem_files(Path(entry.path)) if entry.is_dir() else {}
            if len(known & set(stems)) > 1 or ("vocals" in stems and len(stems) > 1):
                return True
    return False


class Songs(MixtureSet):
    """Songs with named sources. The mixture is the song's own where it has one, and otherwise the sum of its stems.

    Args:
        root: A folder of songs, or one with `train`, `test` and perhaps `valid`.
        split: Without a `valid` folder, that split is MUSDB18's 14 songs, or else every seventh song of `train`.
        sample_rate: The rate to serve.
        num_sources: Without `source_names`, 2 means vocals and accompaniment, and 4 means MUSDB18's stems.
        source_names: Stems, and perhaps `accompaniment`: the sum of those not named.
    """

    kind = "songs with stems"

    def __init__(
        self,
        root: Path,
        *,
        split: str | None = None,
        sample_rate: int | None = None,
        num_sources: int | None = None,
        source_names: Sequence[str] | None = None,
    ) -> None:
        names = source_names or _DEFAULT_NAMES.get(num_sources or 2)
        if not names:
            raise DataError(f"{root}: holds songs. Say in source_names which {num_sources} stems the model separates.")
        self._songs: list[Stems] = [
            StemFolder(path) if path.is_dir() else StemFile(path) for path in _song_paths(root, split)
        ]
        present = {stem for song in self._songs for stem in song.names}
        self._recipes = [_recipes(song, [name.lower() for name in names], present) for song in self._songs]
        titles = [song.title for song in self._songs]
        if len(set(titles)) < len(titles):
            titles = ["-".join(song.path.relative_to(root).parts) for song in self._songs]
        super().__init__(titles, num_sources=len(names), sample_rate=sample_rate, source_names=names)

    def extent(self, index: int) -> tuple[int, int]:
        return self._songs[index].samples, self._songs[index].sample_rate

    def read(self, index: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        recipes = self._recipes[index]
        stems = self._songs[index].read({stem for recipe in recipes for stem in recipe}, start, stop)
        signals = np.stack([sum(sign * stems[stem] for stem, sign in recipe.items()) for recipe in recipes])
        return signals[0], signals[1:]


def _songs_in(folder: Path) -> list[Path]:
    paths = [Path(entry.path) for entry in listing(folder)]
    return [
        path for path in paths if (stem_files(path) if path.is_dir() else path.name.lower().endswith(STEM_SUFFIXES))
    ]


def _song_paths(root: Path, split: str | None) -> list[Path]:
    folders = splits_among(subfolders(root))
    families = set(map(split_of, folders))
    wanted = split_of(split or "train")
    carved = wanted in ("train", "valid") and "train" in families and "valid" not in families
    chosen = choose_split(root, folders, "train" if carved else split) if folders else [root]
    songs = [song for folder in chosen for song in _songs_in(folder)]
    if carved:
        official = [song for song in songs if song.name.removesuffix(STEM_SUFFIXES[0]) in VALIDATION_SONGS]
        held_out = official or songs[1::_HELD_OUT_EVERY]
        songs = [song for song in songs if (song in held_out) == (wanted == "valid")]
    if not songs:
        raise DataError(
            f"{root}: has no songs{f' for {split}' if split and folders else ''}. "
            "A song is a .stem.mp4 file, or a folder with a file for each stem."
        )
    return songs


def _recipes(song: Stems, wanted: Sequence[str], present: set[str]) -> list[_Recipe]:
    """How to make the mixture and then each source. `present` are the stems that any song has."""
    usual = present & {"vocals", *_INSTRUMENTS}
    parts = [stem for stem in song.names if stem not in _SUMS]
    if _REST in parts and set(_INSTRUMENTS) <= set(parts):
        parts.remove(_REST)  # it is their sum, and must not count twice
    elif _REST in parts:
        parts = [stem for stem in parts if stem not in _INSTRUMENTS or stem in wanted]
        usual = usual - set(_INSTRUMENTS)
    rest = [stem for stem in parts if stem == _REST or stem not in wanted]
    missing = {name for name in {*wanted, *usual} - {_REST} if name not in parts}
    recipes = {stem: {stem: 1} for stem in parts} | {_REST: dict.fromkeys(rest, 1)}

    # What is missing can be had from the mixture only if it is all in one source, and no codec has been at work.
    lacking = {name if name in wanted else _REST for name in missing} | ({_REST} if not rest else set()) & set(wanted)
    # A name that nothing else knows, beside stems that nothing asks for, is a slip, and would be silence.
    plausible = lacking <= {*present, "vocals", *_INSTRUMENTS, _REST} or set(parts) <= set(wanted)
    whole = MIXTURE in song.names
    if len(lacking) == 1 and whole and song.lossless and plausible:
        (name,) = lacking
        recipes[name] = {MIXTURE: 1} | {stem: -1 for stem in parts if name != _REST or stem not in rest}
        logger.warning("%s: has no %s; taking what the mixture holds beyond the other stems.", song.path, _or(missing))
    elif absent := [name for name in wanted if not recipes.get(name)]:
        raise DataError(
            f"{song.path}: has no {absent[0]} stem, only {', '.join(song.names)}.{suggestion(absent[0], song.names)} "
            "Add it (as silence, if the song has none) or remove the song."
        )
    elif missing:
        logger.warning("%s: has no %s; mixing the other stems.", song.path, _or(missing))
        whole = False
    mixture = {MIXTURE: 1} if whole else dict.fromkeys(parts, 1)
    return [mixture, *(recipes[name] for name in wanted)]


def _or(missing: set[str]) -> str:
    return " or ".join(sorted(missing)) or _REST
