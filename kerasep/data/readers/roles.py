"""Gives a model with named sources the signals of those names, from a set that only numbers its sources."""

import collections
import dataclasses
import os
from collections.abc import Sequence

from kerasep.data.readers.audio_files import FileSet, Item
from kerasep.errors import DataError

SPEECH, NOISE = "speech", "noise"


def wants_noise(names: Sequence[str] | None) -> bool:
    """Whether this is a denoiser, whose task is one talker in noise whatever else a set offers."""
    return SPEECH in (names or ()) and set(names or ()) <= {SPEECH, NOISE}


def with_names(data: FileSet, names: tuple[str, ...]) -> FileSet:
    """The first talker and the noise for a denoiser. Else the sources in their order, if that order means anything."""
    if data.source_names:
        return data
    if wants_noise(names) and all(item.noise for item in data.items):
        data.items = [_talker_in_noise(item) for item in data.items]
        data.labels, data.speakers, data.num_sources = None, (), len(names)
        data.noise_place = names.index(NOISE) if NOISE in names else None
    elif data.num_sources > 1 and (data.interchangeable or _columns_share_speakers(data.items)):
        remedy = "has no noise. Give a set with noise, or noisy and clean pairs"
        raise DataError(
            f"{data.path}: mixes sources of one kind in no fixed order, and the model's are {', '.join(names)}. "
            f"{f'It {remedy}' if wants_noise(names) else 'Give data that has those sources'}."
        )
    data.source_names = names
    return data


def _talker_in_noise(item: Item) -> Item:
    """What WHAM! and LibriMix call `mix_single`, which is as long as the mixture of all the talkers."""
    return dataclasses.replace(
        item,
        sources=item.sources[:1],
        reverberant=item.reverberant[:1],
        mixture=item.mixture if len(item.sources) == 1 else None,
        unheard=item.sources[1:],
    )


def _columns_share_speakers(items: Sequence[Item]) -> bool:
    """A speaker's or a class's folder that serves as different sources, or a file that does, has no one role."""
    places = collections.defaultdict(set)
    for item in items:
        folders = [part.path.rpartition(os.sep)[0] for part in item.sources]
        keys = folders if len(set(folders)) == len(folders) else [part.path for part in item.sources]
        for place, key in enumerate(keys):
            places[key].add(place)
    return any(len(held) > 1 for held in places.values())
