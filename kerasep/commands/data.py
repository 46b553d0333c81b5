"""Usage: kerasep data DATA [VALID_DATA] [flags]

Shows what DATA holds, names every file that is skipped, and writes a few mixtures to listen to. Warns of speakers that
training shares with validation or test: between the splits of a root, or between DATA and VALID_DATA.
"""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from absl import flags

from kerasep import audio
from kerasep.commands import command
from kerasep.data import Corpus, Example, Mixing, MixtureSet, open_data, survey
from kerasep.data.mixing.cache import AudioCache
from kerasep.data.mixing.mixer import DrawnSet, Mixer
from kerasep.data.mixing.pool import is_small, screen
from kerasep.data.readers import corpus
from kerasep.errors import DataError, SettingError

Data = Corpus | MixtureSet

_CORPUS_RATE = 16000
_EXAMPLE_SECONDS = 15

logger = logging.getLogger(__name__)


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("valid_data", None, "Validation data to compare DATA's speakers with.", flag_values=values)
    flags.DEFINE_string("split", None, "The one split of DATA to show. By default, all.", flag_values=values)
    command.define_data_flags(values)
    flags.DEFINE_string("output_dir", "data_examples", "Where to write the example mixtures.", flag_values=values)
    flags.DEFINE_integer("examples", 3, "How many mixtures to write.", lower_bound=0, flag_values=values)
    flags.DEFINE_integer(
        "num_sources", None, "Sources in a mixture; 2 for a corpus.", lower_bound=1, flag_values=values
    )
    flags.DEFINE_integer(
        "sample_rate", None, "The examples' rate; 16000 for a corpus.", lower_bound=1, flag_values=values
    )
    flags.DEFINE_string("noise", None, "A folder of noise for a corpus's examples.", flag_values=values)
    flags.DEFINE_string("rooms", None, "A folder of impulse responses for them, or 'simulated'.", flag_values=values)
    flags.DEFINE_bool(
        "check_all", False, "Decode a large corpus too, to find damaged and silent files.", flag_values=values
    )
    return command.run("data", __doc__, values, _show, argv)


def _show(values: flags.FlagValues, arguments: list[str]) -> None:
    paths = [*arguments, *filter(None, [values.valid_data])]
    if not arguments or len(paths) > 2:
        raise SettingError("give DATA, and at most one VALID_DATA. See --help.")
    with _without_summaries():
        if len(paths) == 2:
            found = {paths[0]: _open(paths[0], values.split or "train", values)}
            found[f"{paths[1]} (validation)"] = _open(paths[1], "valid", values)
        else:
            found = _splits(paths[0], values)
        for title, data in found.items():
            _print(title, data, values)
        (first_title, first), *others = found.items()
        for title, data in others:
            if shared := sorted(survey.known_speakers(first) & survey.known_speakers(data)):
                logger.warning(
                    "Warning: %d speakers are shared between %s and %s, so scores will flatter a model that is to "
                    "separate new voices (classes of sounds may be shared): %s",
                    *(len(shared), first_title, title, survey.some_of(shared)),
                )
        if values.examples:
            _write_examples(first, paths, values)


def _open(path: str, split: str | None, values: flags.FlagValues) -> Data:
    names = ("task", "data_root", "sample_rate", "num_sources")
    return open_data(path, split=split, **{name: getattr(values, name) for name in names})


def _splits(path: str, values: flags.FlagValues) -> dict[str, Data]:
    """Each split that there is, by a title. Data without splits gives the same for any that is asked for."""
    if values.split or Path(path).is_file():
        return {path: _open(path, values.split, values)}
    found: dict[str, Data] = {}
    for split in ("train", "valid", "test"):
        with contextlib.suppress(DataError):
            data = _open(path, split, values)
            if same := [other for other in found.values() if _contents(other) == _contents(data)]:
                return {path: same[0]}
            found[f"{path} ({split})"] = data
    return found or {path: _open(path, None, values)}


def _contents(data: Data) -> object:
    return data.recordings if isinstance(data, Corpus) else getattr(data, "items", data.names)


def _print(title: str, data: Data, values: flags.FlagValues) -> None:
    unchecked = isinstance(data, Corpus) and not (values.check_all or is_small(data))
    if isinstance(data, Corpus) and not unchecked:
        screen(data, AudioCache(values.sample_rate or _CORPUS_RATE, 1))
    print("\n".join([survey.printable(title), *survey.describe(data)]), flush=True)
    if unchecked:
        print("  Only the headers were read. --check_all also finds silent files and damage further in.")


def _write_examples(data: Data, paths: Sequence[str], values: flags.FlagValues) -> None:
    folder = Path(values.output_dir)
    if any(folder.resolve().is_relative_to(Path(path).resolve()) for path in paths):
        if values["output_dir"].present:
            raise SettingError(
                f"{folder}: is inside the data, where it would pass for a speaker. Choose another folder."
            )
        logger.warning("No examples were written, since %s is inside the data. Give --output_dir.", folder)
        return
    if isinstance(data, Corpus):
        mixer = Mixer(
            data,
            sample_rate=values.sample_rate or _CORPUS_RATE,
            num_sources=values.num_sources or 2,
            channels=1,
            mixing=Mixing(noise=values.noise, rooms=values.rooms),
            task=values.task,
        )
        data = DrawnSet(mixer, values.examples, seed=0)
    usable = [index for index, name in enumerate(data.names) if name not in data.skipped]
    if not usable:
        raise DataError(f"{paths[0]}: none of its mixtures can be read.")
    count = min(values.examples, len(usable))
    print("Examples")
    for number in range(count):
        example, place = _excerpt(data, usable[number * len(usable) // count]), folder / f"example{number + 1}"
        names = data.source_names or [f"source{index + 1}" for index in range(data.num_sources)]
        for name, signal in zip(["mixture", *names], [example.mixture, *example.sources], strict=True):
            audio.write(place / f"{name}.wav", signal, example.sample_rate)
        print(f"  {survey.printable(place)}  {survey.printable(example.name)}")


def _excerpt(data: MixtureSet, index: int) -> Example:
    length = _EXAMPLE_SECONDS * (data.sample_rate or data.extent(index)[1])
    spare = data.samples(index) - length
    return data.window(index, spare // 2, length) if spare > length else data[index]


@contextlib.contextmanager
def _without_summaries() -> Iterator[None]:
    """Skipped files are listed in full here, so the readers' short lists would only repeat them."""
    corpus.logger.disabled = True
    try:
        yield
    finally:
        corpus.logger.disabled = False
