"""What a corpus or a fixed set holds, as text."""

import collections
import statistics
from collections.abc import Iterable, Iterator, Sequence

from kerasep.data.mixture_set import MixtureSet
from kerasep.data.readers.audio_files import FileSet
from kerasep.data.readers.corpus import Corpus
from kerasep.data.readers.index import Recording
from kerasep.data.readers.manifests import Rows
from kerasep.errors import AudioError

_LISTED = 8


def describe(data: Corpus | MixtureSet) -> list[str]:
    """One line for each fact, and one for each file that was skipped."""
    facts = dict(_of_corpus(data) if isinstance(data, Corpus) else _of_set(data))
    lines = [
        f"  {name:<12}{value}" for name, value in {"kind": data.kind, **facts, "skipped": len(data.skipped)}.items()
    ]
    return lines + [f"    {printable(name)}: {printable(why)}" for name, why in sorted(data.skipped.items())]


def known_speakers(data: Corpus | MixtureSet) -> set[str]:
    return set() if isinstance(data, Corpus) and not data.labelled else set(data.speakers)


def some_of(names: Sequence[str]) -> str:
    return printable(", ".join([*names[:_LISTED], *["..."] * (len(names) > _LISTED)]))


def printable(text: object) -> str:
    """With escapes for control characters and undecodable bytes, which a file's name may hold."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text))


def _of_corpus(corpus: Corpus) -> Iterator[tuple[str, object]]:
    seconds = [corpus.seconds(speaker) for speaker in corpus.speakers]
    if corpus.source_names:
        yield "sources", some_of(corpus.source_names)
    yield "speakers", _speakers(corpus)
    yield "recordings", corpus.count
    if not all(held.all() for held in seconds):
        yield "length", "not stated"
        return
    yield "length", _total([one for held in seconds for one in held.tolist()], "recording")
    if corpus.labelled and seconds:
        yield "a speaker", _spread([float(held.sum()) for held in seconds])
    if not any(isinstance(held, Rows) for held in corpus.recordings.values()):
        yield from _formats(corpus.all_recordings())
    if corpus.pack:
        yield from ((name, some_of(held)) for name in ("noise", "rooms") if (held := getattr(corpus.pack, name)))


def _of_set(data: MixtureSet) -> Iterator[tuple[str, object]]:
    seconds, rates, headers = [], [], set()
    for index, name in enumerate(data.names):
        try:
            if isinstance(data, FileSet):
                headers |= set(map(data.header, data.items[index].parts()))
            samples, rate = data.extent(index)
        except AudioError as error:
            data.skipped[name] = str(error)
            continue
        seconds.append(samples / rate)
        rates.append(f"{rate} Hz")
    yield "mixtures", len(seconds)
    yield "sources", f"{data.num_sources} ({some_of(data.source_names)})" if data.source_names else data.num_sources
    yield "speakers", _speakers(data)
    yield "length", _total(seconds, "mixture")
    yield from _formats(sorted(headers)) if headers else [("rates", _counted(rates))]


def _speakers(data: Corpus | MixtureSet) -> str:
    return f"{len(data.speakers)} ({some_of(data.speakers)})" if known_speakers(data) else "no labels"


def _formats(recordings: Sequence[Recording]) -> Iterator[tuple[str, object]]:
    yield "rates", _counted(f"{one.sample_rate} Hz" for one in recordings)
    yield "channels", _counted(str(one.channels) for one in recordings)


def _counted(values: Iterable[str]) -> str:
    return ", ".join(f"{value} (x{count})" for value, count in collections.Counter(values).most_common())


def _total(seconds: Sequence[float], unit: str) -> str:
    hours = sum(seconds) / 3600
    return f"{hours:.{2 if hours >= 0.1 else 4}f} hours; a {unit} {_spread(seconds)}" if seconds else "0 hours"


def _spread(seconds: Sequence[float]) -> str:
    return f"{min(seconds):.1f} to {max(seconds):.1f} s, median {statistics.median(seconds):.1f} s"
