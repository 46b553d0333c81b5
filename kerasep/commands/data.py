"""Usage: kerasep data DATA [VALID_DATA] [flags]

Shows what DATA holds, names every file that is skipped, and writes a few mixtures to listen to. Warns of speakers that
training shares with validation or test: between the splits of a root, or between DATA and VALID_DATA.

With --pack=FILE it writes a corpus, with its validation data, noise and rooms, as compact files that are DATA too.
"""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from absl import flags

from kerasep import audio
from kerasep.commands import command
from kerasep.data import Corpus, Example, Mixing, MixtureSet, open_data, survey
from kerasep.data.mixing.cache import AudioCache
from kerasep.data.mixing.mixer import DrawnSet, Mixer
from kerasep.data.mixing.screening import is_small, screen, sound_at_a_glance
from kerasep.data.mixing.settings import listed
from kerasep.data.packs.writing import write_pack
from kerasep.data.readers import corpus
from kerasep.errors import DataError, SettingError
from kerasep.host import quiet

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
        "sample_rate", None, "The examples' or the pack's rate; 16000 for a corpus.", lower_bound=1, flag_values=values
    )
    flags.DEFINE_multi_string("noise", [], "A folder of noise for a corpus. Repeatable.", flag_values=values)
    flags.DEFINE_multi_string(
        "rooms", [], "A folder of impulse responses, or 'simulated'. Repeatable.", flag_values=values
    )
    flags.DEFINE_bool(
        "check_all", False, "Decode a large corpus too, to find damaged and silent files.", flag_values=values
    )
    flags.DEFINE_string("pack", None, "Write DATA to this file, to train on elsewhere.", flag_values=values)
    for name, text in (("pack", "The most that the whole pack may take."), ("part", "Cut it into files of this size.")):
        flags.DEFINE_float(f"{name}_megabytes", None, text, lower_bound=0.001, upper_bound=1e9, flag_values=values)
    flags.DEFINE_bool("lossless", False, "Pack as 16-bit FLAC, not as Opus.", flag_values=values)
    flags.DEFINE_multi_string(
        "gin_file", [], "Pack the folders that this recipe names, at its rate. Repeatable.", flag_values=values
    )
    return command.run("data", __doc__, values, _show, argv)


def _show(values: flags.FlagValues, arguments: list[str]) -> None:
    paths = [*arguments, *filter(None, [values.valid_data])]
    if not arguments or len(paths) > 2:
        raise SettingError("give DATA, and at most one VALID_DATA. See --help.")
    if values.pack:
        _pack(paths, values)
        return
    if stray := [name for name in ("pack_megabytes", "part_megabytes", "lossless", "gin_file") if values[name].present]:
        raise SettingError(f"--{stray[0]} is for --pack=FILE.")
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


def _pack(paths: Sequence[str], values: flags.FlagValues) -> None:
    mixing, rate = _recipe(values.gin_file) if values.gin_file else (Mixing(), _CORPUS_RATE)
    named = {name: [*listed(getattr(mixing, name)), *getattr(values, name)] for name in ("noise", "rooms")}
    with _without_summaries():
        for path in paths:
            if not isinstance(_open(path, None, values), Corpus):
                raise DataError(f"{path}: holds finished mixtures, and a pack is for recordings of one source each.")
        packed = write_pack(
            Path(values.pack),
            paths[0],
            paths[1] if paths[1:] else None,
            dataclasses.replace(mixing, noise=named["noise"], rooms=named["rooms"]),
            sample_rate=values.sample_rate or rate,
            total_bytes=values.pack_megabytes and int(values.pack_megabytes * 1e6),
            part_bytes=values.part_megabytes and int(values.part_megabytes * 1e6),
            lossless=values.lossless,
            data_root=[corpus.absolute(root) for root in values.data_root],
        )
    corpus.report_skipped(values.pack, packed.skipped)
    coding = f"Opus at {packed.bitrate / 1000:.0f} kbit/s" if packed.bitrate else "FLAC"
    logger.info("Packed %d recordings, %.2f hours, as %s.", packed.recordings, packed.seconds / 3600, coding)
    if packed.left_out:
        logger.warning("%d more did not fit --pack_megabytes, and are left out evenly.", packed.left_out)
    print("\n".join(map(survey.printable, packed.paths)))


def _recipe(gin_files: Sequence[str]) -> tuple[Mixing, int]:
    with quiet.starting_tensorflow():
        from kerasep.models.loading import parse_gin
    config = parse_gin(gin_files)
    return config.training().mixing or Mixing(), config.macro("SAMPLE_RATE") or _CORPUS_RATE


def _open(path: str, split: str | None, values: flags.FlagValues) -> Data:
    names = ("task", "data_root", "sample_rate", "num_sources")
    return open_data(path, split=split, **{name: getattr(values, name) for name in names})


def _splits(path: str, values: flags.FlagValues) -> dict[str, Data]:
    """Each split that there is, by a title. Data without splits gives the same for any that is asked for."""
    if values.split:
        return {path: _open(path, values.split, values)}
    found: dict[str, Data] = {}
    for split in ("train", "valid", "test"):
        with contextlib.suppress(DataError):
            data = _open(path, split, values)
            if isinstance(data, MixtureSet) and Path(path).is_file():
                return {path: data}
            if all(_contents(other) != _contents(data) for other in found.values()):
                found[f"{path} ({split})"] = data
            elif len(found) == 1:
                return {path: data}
    return found or {path: _open(path, None, values)}


def _contents(data: Data) -> object:
    return data.recordings if isinstance(data, Corpus) else getattr(data, "items", data.names)


def _print(title: str, data: Data, values: flags.FlagValues) -> None:
    caveat = None
    if isinstance(data, Corpus) and (values.check_all or is_small(data)):
        cache = AudioCache(values.sample_rate or _CORPUS_RATE, 1)
        spared = set() if values.check_all else sound_at_a_glance(data, cache)
        screen(data, cache, spared=spared)
        if spared:
            caveat = (
                f"{len(spared)} files were decoded only up to their first sound. --check_all finds damage further in."
            )
    elif isinstance(data, Corpus):
        caveat = "No audio was decoded. --check_all also finds silent files and damage."
    print("\n".join([survey.printable(title), *survey.describe(data), *[f"  {caveat}"] * bool(caveat)]), flush=True)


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
            lazily=True,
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
