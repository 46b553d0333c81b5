"""Measures how well talkers keep their outputs.

    python tools/measure/measure_tracking.py SPEAKER_FOLDERS --model speech2 --minutes 30 --pairs 3
    python tools/measure/measure_tracking.py SPEAKER_FOLDERS --short --pairs 66

Each pair of speakers gives two recordings: one in which both talk all the time, and a conversation in turns with
pauses of up to 20 s. Each is scored in 10 s pieces, under one assignment for the whole recording and under the best
for each piece. Utterances are repeated, in a new order each time, to fill the length.

With --short, clips of 20 s are scored whole, as the bare file gives them and as `separate` does. One row adds a DC
offset of one standard deviation. Another has the true sources as its outputs, which shows what tracking does to a
model that holds its talkers.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import kerasep
from kerasep import audio
from kerasep.evaluation.metrics import si_sdr
from kerasep.runtime.talkers import tracking

PIECE_SECONDS = 10
CLIP_SECONDS, TURN_SECONDS = 20, (2, 3)
FRAME_SECONDS = 0.1


@functools.cache
def utterances_of(folder: Path, rate: int) -> list[np.ndarray]:
    recordings = (audio.read(path) for path in sorted(folder.rglob("*")) if path.suffix in (".flac", ".wav", ".opus"))
    signals = [audio.resample(signal[:, 0], own_rate, rate) for signal, own_rate in recordings]
    return [0.05 * signal / signal.std() for signal in signals]


def endless(utterances: list[np.ndarray], random: np.random.Generator) -> Iterator[np.ndarray]:
    while True:
        for index in random.permutation(len(utterances)):
            yield utterances[index] * 10 ** (random.uniform(-2.5, 2.5) / 20)


def overlapping(talkers: list[list[np.ndarray]], samples: int, rate: int, seed: int) -> np.ndarray:
    random, sources = np.random.default_rng(seed), np.zeros((len(talkers), samples), np.float32)
    for source, utterances in zip(sources, talkers, strict=True):
        position, supply = 0, endless(utterances, random)
        while position < samples:
            utterance = next(supply)[: samples - position]
            source[position : position + len(utterance)] = utterance
            position += len(utterance)
    return sources


def conversation(talkers: list[list[np.ndarray]], samples: int, rate: int, seed: int) -> np.ndarray:
    """Three turns in four pass to the other talker. One in four follows a long pause; the rest overlap or nearly."""
    random, sources = np.random.default_rng(seed), np.zeros((len(talkers), samples), np.float32)
    supplies, position, talker = [endless(utterances, random) for utterances in talkers], 0, 0
    while position < samples:
        utterance = next(supplies[talker])[: samples - position]
        sources[talker, position : position + len(utterance)] += utterance
        changes = random.random() < 0.75
        gap = random.uniform(2, 20) if random.random() < 0.25 else random.uniform(-1.5 if changes else 0, 1)
        position += max(len(utterance) + round(gap * rate), rate)
        talker = (talker + changes) % len(talkers)
    return sources


def strict_turns(talkers: list[list[np.ndarray]], samples: int, rate: int, seed: int) -> np.ndarray:
    """Short turns, with no pause between them."""
    lengths = np.random.default_rng(seed).uniform(*TURN_SECONDS, samples // (TURN_SECONDS[0] * rate) + 1)
    speaking = np.searchsorted(np.cumsum(lengths) * rate, np.arange(samples)) % len(talkers)
    return overlapping(talkers, samples, rate, seed) * (speaking == np.arange(len(talkers))[:, None])


def alone(talkers: list[list[np.ndarray]], samples: int, rate: int, seed: int) -> np.ndarray:
    return overlapping(talkers, samples, rate, seed) * (np.arange(len(talkers)) == seed % len(talkers))[:, None]


def score(sources: np.ndarray, estimates: np.ndarray, length: int) -> tuple[float, float, float]:
    """Mean SI-SDR under one assignment and under each piece's best, and the share of pieces where they agree.

    A talker who is silent in a piece is left out of it. Scores are capped at 30 dB, which a solo can far exceed.
    """
    orders, table = list(itertools.permutations(range(len(sources)))), []
    for start in range(0, sources.shape[1] - length + 1, length):
        references, outputs = sources[:, start : start + length], estimates[:, start : start + length]
        if len(speaking := np.flatnonzero(references.std(axis=1) > 0.01)):
            pairs = si_sdr(references, outputs)
            scores = [[pairs[k, order[k]] for k in speaking] for order in orders]
            table.append(np.minimum(scores, 30).mean(axis=1))
    by_piece = np.array(table)
    whole = by_piece.mean(axis=0).argmax()
    return by_piece[:, whole].mean(), by_piece.max(axis=1).mean(), np.mean(by_piece.argmax(axis=1) == whole)


def lone_speech_in_place(sources: np.ndarray, estimates: np.ndarray, frame: int) -> float:
    """Of the frames in which just one talker speaks, the share that is loudest on that talker's output."""
    own, heard = (x[:, : x.shape[1] // frame * frame].reshape(len(x), -1, frame).std(-1) for x in (sources, estimates))
    lone = np.sum(own > 0.1 * sources.sum(axis=0).std(), axis=0) == 1
    talkers, outputs = own.argmax(axis=0)[lone], heard.argmax(axis=0)[lone]
    return max(np.mean(np.take(order, talkers) == outputs) for order in itertools.permutations(range(len(sources))))


def measure_long(separator: kerasep.Separator, pairs: dict[int, tuple[Path, ...]], minutes: float) -> None:
    rate = separator.sample_rate
    print("| Recording | Speakers | One assignment, dB | Best for each piece, dB | Loss, dB | Pieces in order |")
    print("| --- | --- | --- | --- | --- | --- |")
    for kind in (overlapping, conversation):
        rows = {}
        for seed, pair in pairs.items():
            sources = kind([utterances_of(folder, rate) for folder in pair], round(minutes * 60 * rate), rate, seed)
            estimates = separator.separate(sources.sum(axis=0), rate)
            rows[", ".join(folder.name for folder in pair)] = score(sources, estimates, PIECE_SECONDS * rate)
        for name, (whole, best, share) in (*rows.items(), ("mean", np.mean(list(rows.values()), axis=0))):
            print(f"| {kind.__name__} | {name} | {whole:.2f} | {best:.2f} | {best - whole:.2f} | {share:.0%} |")


def measure_short(separator: kerasep.Separator, pairs: dict[int, tuple[Path, ...]]) -> None:
    rate = separator.sample_rate

    def bare(sources: np.ndarray, offset: float = 0.0) -> np.ndarray:
        mixture = sources.sum(axis=0)[None]
        return separator.backend.run("serving_default", mixture=mixture + offset * mixture.std())["sources"][0]

    cases: dict[str, tuple[Callable[..., np.ndarray], Callable[[np.ndarray], np.ndarray]]] = {
        "Turns of 2 to 3 s": (strict_turns, bare),
        "Conversation": (conversation, bare),
        "Both talk all the time": (overlapping, bare),
        "That with a DC offset": (overlapping, functools.partial(bare, offset=1.0)),
        "One talker": (alone, bare),
        "Turns, with the true sources as outputs": (strict_turns, np.copy),
    }
    print("| Clip | Untracked, dB | Tracked, dB | Changed | Worse | Lone speech in place |\n" + "| --- " * 6 + "|")
    for name, (kind, separate) in cases.items():
        rows = []
        for seed, pair in pairs.items():
            sources = kind([utterances_of(folder, rate) for folder in pair], CLIP_SECONDS * rate, rate, seed)
            outputs = separate(sources)
            tracked = np.concatenate(list(tracking.keep_order([outputs.T[..., None]], rate, True)))[..., 0].T
            scores = [score(sources, estimates, CLIP_SECONDS * rate)[0] for estimates in (outputs, tracked)]
            share = lone_speech_in_place(sources, tracked, round(FRAME_SECONDS * rate))
            rows.append([*scores, not np.array_equal(outputs, tracked), share])
        before, after, changed, shares = np.transpose(rows)
        print(
            f"| {name} | {before.mean():.2f} | {after.mean():.2f} | {changed.sum():.0f} of {len(rows)} "
            f"| {np.sum(after < before - 0.1)} | {shares.mean():.0%} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("speakers", type=Path)
    parser.add_argument("--model", default="speech2")
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--pairs", type=int, default=10, help="at most this many pairs of speakers")
    parser.add_argument("--short", action="store_true")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    separator = kerasep.load(arguments.model, threads=arguments.threads)
    pairs = list(itertools.combinations(sorted(filter(Path.is_dir, arguments.speakers.iterdir())), 2))
    indices = sorted(np.random.default_rng(0).permutation(len(pairs))[: arguments.pairs].tolist())
    chosen: dict[int, tuple[Path, ...]] = {index: pairs[index] for index in indices}
    if arguments.short:
        measure_short(separator, chosen)
    else:
        measure_long(separator, chosen, arguments.minutes)


if __name__ == "__main__":
    main()
