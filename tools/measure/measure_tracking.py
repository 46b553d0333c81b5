"""Measures how well talkers keep their outputs over long recordings.

    python tools/measure/measure_tracking.py SPEAKER_FOLDERS --model speech2 --minutes 30 --pairs 3

Each pair of speakers gives two recordings: one in which both talk all the time, and a conversation in turns with
pauses of up to 20 s. Each is scored in 10 s pieces, under one assignment for the whole recording and under the best
for each piece. Utterances are repeated, in a new order each time, to fill the length.
"""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import kerasep
from kerasep import audio

PIECE_SECONDS = 10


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


def si_sdr(reference: np.ndarray, estimate: np.ndarray) -> float:
    reference, estimate = (signal - signal.mean(dtype=np.float64) for signal in (reference, estimate))
    target = reference * (reference @ estimate) / (reference @ reference)
    return float(10 * np.log10((target @ target + 1e-12) / (np.sum((estimate - target) ** 2) + 1e-12)))


def score(sources: np.ndarray, estimates: np.ndarray, rate: int) -> tuple[float, float, float]:
    """Mean SI-SDR under one assignment and under each piece's best, and the share of pieces where they agree.

    A talker who is silent in a piece is left out of it. Scores are capped at 30 dB, which a solo can far exceed.
    """
    orders, table, length = list(itertools.permutations(range(len(sources)))), [], PIECE_SECONDS * rate
    for start in range(0, sources.shape[1] - length + 1, length):
        references, outputs = sources[:, start : start + length], estimates[:, start : start + length]
        if len(speaking := np.flatnonzero(references.std(axis=1) > 0.01)):
            scores = [[si_sdr(references[k], outputs[order[k]]) for k in speaking] for order in orders]
            table.append(np.minimum(scores, 30).mean(axis=1))
    by_piece = np.array(table)
    whole = by_piece.mean(axis=0).argmax()
    return by_piece[:, whole].mean(), by_piece.max(axis=1).mean(), np.mean(by_piece.argmax(axis=1) == whole)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("speakers", type=Path)
    parser.add_argument("--model", default="speech2")
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--pairs", type=int, default=10, help="at most this many pairs of speakers")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    separator = kerasep.load(arguments.model, threads=arguments.threads)
    rate = separator.sample_rate
    pairs = list(itertools.combinations(sorted(filter(Path.is_dir, arguments.speakers.iterdir())), 2))
    chosen = sorted(np.random.default_rng(0).permutation(len(pairs))[: arguments.pairs])
    print("| Recording | Speakers | One assignment, dB | Best for each piece, dB | Loss, dB | Pieces in order |")
    print("| --- | --- | --- | --- | --- | --- |")
    for kind in (overlapping, conversation):
        rows = {}
        for index in chosen:
            talkers = [utterances_of(folder, rate) for folder in pairs[index]]
            sources = kind(talkers, round(arguments.minutes * 60 * rate), rate, index)
            estimates = separator.separate(sources.sum(axis=0), rate)
            rows[", ".join(folder.name for folder in pairs[index])] = score(sources, estimates, rate)
        for name, (whole, best, share) in (*rows.items(), ("mean", np.mean(list(rows.values()), axis=0))):
            print(f"| {kind.__name__} | {name} | {whole:.2f} | {best:.2f} | {best - whole:.2f} | {share:.0%} |")


if __name__ == "__main__":
    main()
