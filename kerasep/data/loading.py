"""From any data to examples for scoring, or batches for training."""

import dataclasses
import logging
import math
import numbers
from collections.abc import Sequence
from typing import Any

from kerasep.data.mixing.batches import Batches, MixedBatches, WindowBatches
from kerasep.data.mixing.mixer import DrawnSet, Mixer
from kerasep.data.mixing.settings import Mixing, check_whole, is_reverberant
from kerasep.data.mixture_set import MixtureSet, spread
from kerasep.data.readers.audio_files import FileSet
from kerasep.data.readers.corpus import Corpus
from kerasep.data.readers.detection import open_data
from kerasep.data.readers.pairs import Pairs
from kerasep.data.readers.splits import split_of
from kerasep.errors import SettingError
from kerasep.host.files import PathLike

_DRAWN_EXAMPLES = 100
_FOR_FIXED_SETS = ("channel_swap_probability", "sign_flip_probability", "remix", "time_shift", "shuffle_sources")
_FOR_ANY_DATA = ("source_transforms", "transforms")

logger = logging.getLogger(__name__)


def examples(
    path: PathLike | MixtureSet,
    *,
    sample_rate: int,
    num_sources: int,
    channels: int | None = None,
    source_names: Sequence[str] | None = None,
    split: str | None = "test",
    task: str = "clean",
    data_root: Sequence[PathLike] = (),
    count: int | None = None,
    seed: int = 0,
    mixing: Mixing | None = None,
    mode: str = "min",
) -> MixtureSet:
    """Whole examples from any data, the same each time, for validation and scoring.

    A fixed set gives all its own mixtures, or `count` of them spread evenly over it. A corpus gives `count` mixtures
    (100 by default) of whole recordings, made as `mixing` says. A set with fewer sources gets silent ones.
    The other arguments are those of `open_data`.
    """
    check_whole(1, sample_rate=sample_rate, num_sources=num_sources, count=1 if count is None else count)
    check_whole(0, seed=seed)
    mixing = mixing or Mixing()
    data = open_data(
        path,
        split=split,
        task=task,
        data_root=data_root,
        sample_rate=sample_rate,
        num_sources=num_sources,
        source_names=source_names,
        mode=mode,
        roles=mixing.roles,
        pad=True,
    )
    if isinstance(data, Corpus):
        mixer = Mixer(
            data, sample_rate=sample_rate, num_sources=num_sources, channels=channels or 1, mixing=mixing, task=task
        )
        return DrawnSet(mixer, count or _DRAWN_EXAMPLES, seed)
    data.channels = channels or data.channels
    return spread(data, count)


def training_batches(
    path: PathLike | MixtureSet,
    *,
    sample_rate: int,
    num_sources: int | None = None,
    channels: int = 1,
    source_names: Sequence[str] | None = None,
    seconds: float = 2.0,
    batch_size: int = 8,
    mixing: Mixing | None = None,
    task: str = "clean",
    data_root: Sequence[PathLike] = (),
    seed: int = 0,
    split: str | None = None,
    mode: str = "min",
    remix: bool | None = None,
) -> Batches:
    """Batches of `seconds`-long windows from any data: new mixtures of a corpus, or a fixed set's own.

    `num_sources` defaults to the data's own, or two. `remix` overrides `mixing.remix`.
    The other arguments are those of `open_data`; `split` defaults to training.
    """
    check_whole(1, sample_rate=sample_rate, channels=channels, batch_size=batch_size)
    if num_sources is not None:
        check_whole(1, num_sources=num_sources)
    check_whole(0, seed=seed)
    if not isinstance(seconds, numbers.Real) or not 1 <= seconds * sample_rate < math.inf:
        raise SettingError(f"seconds must be a positive length, not {seconds!r}.")
    mixing = mixing or Mixing()
    if remix is not None:
        mixing = dataclasses.replace(mixing, remix=remix)
    data = open_data(
        path,
        split=split or "train",
        task=task,
        data_root=data_root,
        sample_rate=sample_rate,
        num_sources=num_sources,
        source_names=source_names,
        mode=mode,
        roles=mixing.roles,
    )
    num_sources = num_sources or (
        data.num_sources if isinstance(data, MixtureSet) else len(data.source_names or ()) or 2
    )
    samples = round(seconds * sample_rate)
    shape = {
        "batch_size": batch_size,
        "num_sources": num_sources,
        "samples": samples,
        "channels": channels,
        "seed": seed,
    }
    # The noise of a pair has no file of its own, so pairs are remixed within each batch.
    if isinstance(data, FileSet) and not isinstance(data, Pairs) and mixing.remix:
        data = data.corpus(split_of(split or "train"))
    if isinstance(data, MixtureSet):
        _check_fixed(path, mixing, task)
        data.channels = channels
        return WindowBatches(data, mixing, sample_rate, **shape)
    mixer = Mixer(data, sample_rate=sample_rate, num_sources=num_sources, channels=channels, mixing=mixing, task=task)
    return MixedBatches(mixer, **shape)


def dynamic_mixtures(
    path: PathLike | MixtureSet,
    sample_rate: int,
    num_sources: int = 2,
    seconds: float = 2.0,
    batch_size: int = 8,
    *,
    speakers: bool = False,
    workers: int = 0,
    **options: Any,
) -> Any:
    """Endless new mixtures, from a corpus or from the sources of a fixed set.

    On TensorFlow this is a `tf.data.Dataset`, and on JAX and PyTorch a `keras.utils.PyDataset`. So many `workers` make
    it, in processes of their own.
    It yields `(mixture, sources)`, or with `speakers` `({"mixture": ..., "speakers": ...}, sources)`. The `options` are
    those of `training_batches`, such as `seed`, `channels` and `mixing`.

    ```python
    model.fit(dynamic_mixtures("speech/train", sample_rate=16000), steps_per_epoch=100)
    ```
    """
    options.update(sample_rate=sample_rate, num_sources=num_sources, seconds=seconds, batch_size=batch_size)
    return training_batches(path, remix=True, **options).dataset(speakers, workers=workers)


def fixed_mixtures(
    path: PathLike | MixtureSet,
    sample_rate: int,
    num_sources: int | None = None,
    seconds: float = 2.0,
    batch_size: int = 8,
    *,
    speakers: bool = False,
    workers: int = 0,
    **options: Any,
) -> Any:
    """Endless random windows of a fixed set's mixtures. See `dynamic_mixtures`."""
    options.update(sample_rate=sample_rate, num_sources=num_sources, seconds=seconds, batch_size=batch_size)
    return training_batches(path, remix=False, **options).dataset(speakers, workers=workers)


def _check_fixed(path: PathLike | MixtureSet, mixing: Mixing, task: str) -> None:
    plain = vars(Mixing())
    changed = [name for name, value in vars(mixing).items() if value != plain[name] and name not in _FOR_ANY_DATA]
    if is_reverberant(task) and (harmful := [name for name in changed if name in _FOR_FIXED_SETS]):
        raise SettingError(f"Mixing.{harmful[0]} would part a source from its reverberation. Set Mixing.remix = True.")
    if unused := [name for name in changed if name not in _FOR_FIXED_SETS]:
        logger.warning("%s holds finished mixtures, so these do not apply: Mixing.%s.", path, ", ".join(unused))
