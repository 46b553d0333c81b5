"""Tells what kind of data a path holds, and opens it."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kerasep.audio.suffixes import AUDIO_SUFFIXES
from kerasep.data.mixing.settings import TASKS, Folders
from kerasep.data.mixture_set import MixtureSet
from kerasep.data.packs.opening import open_pack
from kerasep.data.packs.parts import is_pack
from kerasep.data.readers import (
    fecgsyndb,
    fuss,
    layouts,
    listed_mixtures,
    manifest_formats,
    musdb,
    own_sets,
    pairs,
    realtalklibri,
    recipes,
)
from kerasep.data.readers.audio_files import FileSet
from kerasep.data.readers.corpus import Corpus, absolute, is_listed, read_corpus, with_roles
from kerasep.data.readers.index import subfolders
from kerasep.data.readers.roles import NOISE, wants_noise, with_names
from kerasep.data.readers.splits import speaker_roots, split_of
from kerasep.data.readers.tables import read_in_pieces
from kerasep.errors import DataError, SettingError, check_choice, suggestion
from kerasep.host.files import PathLike
from kerasep.host.walking import listing


class DataRequest(NamedTuple):
    """The arguments of `open_data`, as each reader gets them."""

    path: Path
    split: str | None
    task: str
    data_root: tuple[Path, ...]
    sample_rate: int | None
    num_sources: int | None
    source_names: tuple[str, ...] | None
    mode: str

    @property
    def denoising(self) -> bool:
        return wants_noise(self.source_names)


def _fuss(asked: DataRequest) -> MixtureSet | None:
    if listed := fuss.find_list(asked.path, split=asked.split, task=asked.task):
        return fuss.read_list(listed, task=asked.task, sample_rate=asked.sample_rate, num_sources=asked.num_sources)
    return None


def _recipe(asked: DataRequest) -> MixtureSet | None:
    if not asked.path.is_file():
        return None
    if asked.path.suffix.lower() in AUDIO_SUFFIXES:
        raise DataError(f"{asked.path}: is one recording. Give a folder with a subfolder for each speaker, or a CSV.")
    if asked.path.suffix.lower() in (".xlsx", ".xls", ".ods", ".numbers"):
        raise DataError(f"{asked.path}: is a workbook. Save it as CSV.")
    if asked.path.suffix == ".scp" or manifest_formats.is_json(asked.path):
        return None
    if next(read_in_pieces(asked.path, recipes.is_header), None) is None:
        if next(read_in_pieces(asked.path, manifest_formats.is_header), None) is not None:
            return None
        raise DataError(
            f"{asked.path}: is no LibriMix CSV, whose header has source_1_path, source_1_gain and so on, and no list "
            "of recordings, whose header has path and speaker."
        )
    options = {name: getattr(asked, name) for name in ("task", "data_root", "sample_rate", "mode", "denoising")}
    return recipes.read_recipe(asked.path, **options)


def _signal_folders(asked: DataRequest) -> MixtureSet | None:
    rate, count = asked.sample_rate, asked.num_sources
    if leaves := layouts.find_leaves(
        asked.path, split=asked.split, mode=asked.mode, sample_rate=rate, num_sources=count
    ):
        return layouts.read_leaves(
            asked.path,
            leaves,
            task=asked.task,
            sample_rate=rate,
            num_sources=count,
            data_root=asked.data_root,
            denoising=asked.denoising,
        )
    return None


def _realtalklibri(asked: DataRequest) -> MixtureSet | None:
    if sessions := realtalklibri.find_sessions(asked.path, asked.split):
        return realtalklibri.read_sessions(asked.path, sessions, task=asked.task, sample_rate=asked.sample_rate)
    return None


def _fecgsyndb(asked: DataRequest) -> MixtureSet | None:
    return fecgsyndb.Fecgsyndb(asked.path, **_by_name(asked)) if fecgsyndb.is_fecgsyndb(asked.path) else None


def _songs(asked: DataRequest) -> MixtureSet | None:
    return musdb.Songs(asked.path, **_by_name(asked)) if musdb.is_songs(asked.path, asked.source_names) else None


def _pairs(asked: DataRequest) -> MixtureSet | None:
    if folders := pairs.find_twins(asked.path, split=asked.split, task=asked.task):
        return pairs.read_pairs(
            asked.path,
            folders,
            sample_rate=asked.sample_rate,
            num_sources=asked.num_sources,
            source_names=asked.source_names,
        )
    return None


def _by_name(asked: DataRequest) -> dict[str, Any]:
    return {field: getattr(asked, field) for field in ("split", "sample_rate", "num_sources", "source_names")}


# Each returns None for data that is not of its kind. What none of them takes is a corpus.
_READERS: tuple[Callable[[DataRequest], MixtureSet | None], ...] = (
    _fuss,
    _recipe,
    _realtalklibri,
    _fecgsyndb,
    _songs,
    _signal_folders,
    _pairs,
)


def open_data(
    path: PathLike | MixtureSet,
    *,
    split: str | None = None,
    task: str = "clean",
    data_root: PathLike | Sequence[PathLike] = (),
    sample_rate: int | None = None,
    num_sources: int | None = None,
    source_names: Sequence[str] | None = None,
    mode: str = "min",
    roles: Mapping[str, Folders] | None = None,
    pad: bool = False,
) -> Corpus | MixtureSet:
    """Opens a folder of speakers or classes, a manifest, a pack, noisy and clean pairs, or a known data set.

    Args:
        path: The data. Its kind is detected. A `MixtureSet` is served at the rate that is asked for, and is itself
            left as it is.
        split: "train", "valid", "test" or a split's own name. It matters only for a root that has splits.
        task: "clean", "noisy", "reverb" or "noisy_reverb".
        data_root: Folders in which to look for a CSV's relative paths.
        sample_rate: The rate at which fixed mixtures are served, or None for their own.
        num_sources: The number of sources that fixed mixtures must have.
        source_names: The sources' names, for a model whose outputs have a fixed order.
        mode: "min" ends a mixture with its shortest source, and "max" with its longest.
        roles: For a corpus, the folders of each named source, as in `Mixing.roles`.
        pad: Gives mixtures with fewer than `num_sources` unnamed sources silent ones, where that is else an error.
    """
    check_choice("task", task, TASKS)
    check_choice("mode", mode, ("min", "max"))
    roots = [data_root] if isinstance(data_root, str | os.PathLike) else data_root
    names = tuple(source_names) if source_names else None
    if isinstance(path, MixtureSet):
        if isinstance(path, FileSet) and names:
            path = with_names(copy.copy(path), names)
        wanted = _count(path, path, num_sources, names, pad)
        return own_sets.padded(own_sets.served(path, sample_rate, names), wanted)
    asked = DataRequest(
        _existing(path), split, task, tuple(map(_existing, roots)), sample_rate, num_sources, names, mode
    )
    if is_pack(asked.path):
        return _packed(asked, roles or {})
    if asked.path.is_file() and asked.path in listed_mixtures.lists_in(asked.path.parent).values():
        asked = asked._replace(path=asked.path.parent)
    for reader in _READERS:
        if (found := reader(asked)) is not None:
            found = _named(found, asked)
            return own_sets.padded(found, _count(found, asked.path, num_sources, names, pad))
    return _corpus(asked, roles or {})


def _existing(path: PathLike) -> Path:
    if not os.fspath(path):
        raise DataError("The path of the data is empty. Give a folder or a CSV.")
    found = absolute(path)
    if not found.exists():
        hint = suggestion(found.name, (entry.name for entry in listing(found.parent)))
        raise DataError(f"{path}: there is no such file or folder.{hint}")
    return found


def _count(data: MixtureSet, name: object, num_sources: int | None, names: Sequence[str] | None, pad: bool) -> int:
    wanted = num_sources or len(names or ()) or data.num_sources
    if data.num_sources > wanted or (data.num_sources < wanted and (names or not pad)):
        raise DataError(
            f"{name}: has {data.num_sources} sources in a mixture, and the model has {wanted}. "
            "Use data and a model that agree."
        )
    return wanted


def _named(data: MixtureSet, asked: DataRequest) -> MixtureSet:
    if isinstance(data, FileSet) and asked.source_names:
        alone = all(len(item.sources) == 1 and item.mixture and not item.noise for item in data.items)
        if asked.denoising and alone and data.num_sources == 1 and not data.source_names:
            data = pairs.as_pairs(data, asked.source_names)
        data = with_names(data, asked.source_names)
    return data


def _packed(asked: DataRequest, roles: Mapping[str, Folders]) -> Corpus:
    pack = open_pack(asked.path)
    found = {name: pack.found(folders) for name, folders in roles.items()}
    # A denoiser takes the pack's noise for its source of that name, unless it is told of another.
    folder = pack.folder(asked.split)
    if NOISE in (asked.source_names or ()) and pack.noise and NOISE not in {*roles, *subfolders(folder)}:
        found[NOISE] = pack.found(pack.noise)
    corpus = _corpus(asked._replace(path=folder), found)
    corpus.path, corpus.pack = asked.path, pack
    return corpus


def _corpus(asked: DataRequest, roles: Mapping[str, Folders]) -> Corpus:
    names = asked.source_names or tuple(roles)
    if unknown := [role for role in roles if role not in names]:
        raise SettingError(f"Mixing.roles names {unknown[0]!r}, but the model's sources are {', '.join(names)}.")
    if not names:
        return read_corpus(asked.path, asked.split, asked.data_root)
    if asked.num_sources not in (None, len(names)):
        raise SettingError(f"{len(names)} sources are named ({', '.join(names)}), and {asked.num_sources} are needed.")
    listed = is_listed(asked.path, asked.split)
    folders = [] if listed else speaker_roots(asked.path, asked.split)
    inside = [subfolders(folder) for folder in folders]
    own = {name: [held[name.lower()] for held in inside if name.lower() in held] for name in names}
    homeless = [name for name in names if not own[name] and name not in roles]
    if len(homeless) > 1 or (homeless and any(own.values())):
        raise DataError(
            f"{asked.path}: has no subfolder {homeless[0]!r} for the model's source of that name. "
            f"Give a folder with the subfolders {', '.join(names)}, or name their folders in Mixing.roles."
        )
    family = split_of(asked.split or "")
    corpora = {
        name: read_corpus(roles.get(name) or own[name] or (asked.path if listed else folders), family, asked.data_root)
        for name in names
    }
    return with_roles(asked.path, corpora, family)
