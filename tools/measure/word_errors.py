"""Usage: python tools/measure/word_errors.py LIBRISPEECH_SPLIT --model=MODEL... [--noise=FOLDER] [flags]

Prints Whisper's word error rate on clean utterances, on mixtures of them, and on each model's outputs. With --noise the
mixtures are one talker in noise. Without it they are two talkers, each to the end of their utterance, and outputs are
matched to talkers by the fewest errors. It needs `pip install jiwer torch transformers`, and downloads Whisper.
"""

import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from absl import flags
from tqdm import tqdm

import kerasep
from kerasep.commands import command
from kerasep.data.channels import read_mono
from kerasep.data.readers.corpus import read_corpus
from kerasep.errors import DataError, SettingError
from kerasep.host import files
from kerasep.runtime.selection import Selection

RATE = 16000
LEVEL = 0.03
SECONDS = (4, 15)


class Trial(NamedTuple):
    texts: list[str]
    talkers: np.ndarray
    mixture: np.ndarray


class Whisper:
    def __init__(self, name: str) -> None:
        import transformers

        self._processor = transformers.WhisperProcessor.from_pretrained(name)
        self._network = transformers.WhisperForConditionalGeneration.from_pretrained(name)

    def normalized(self, text: str) -> str:
        return self._processor.tokenizer.normalize(text)

    def transcribe(self, signal: np.ndarray) -> str:
        features = self._processor(signal, sampling_rate=RATE, return_tensors="pt").input_features
        # The limit keeps one loop of invented words from outweighing all other utterances.
        tokens = self._network.generate(features, language="en", task="transcribe", max_length=84)
        return self.normalized(self._processor.batch_decode(tokens, skip_special_tokens=True)[0])


def utterances(folder: str) -> dict[Path, str]:
    found = {}
    for table in sorted(Path(folder).glob("*/*/*.trans.txt")):
        for name, _, text in (line.partition(" ") for line in files.read_text(table).splitlines() if line):
            found[table.with_name(f"{name}.flac")] = text
    if len({path.parts[-3] for path in found}) < 2:
        raise DataError(f"{folder}: has no transcripts of two readers. Give a folder such as LibriSpeech/test-clean.")
    return found


def at_level(signal: np.ndarray, decibels: float = 0.0) -> np.ndarray:
    return (signal * LEVEL * 10 ** (decibels / 20) / (signal.std() or 1.0)).astype(np.float32)


def trials(texts: dict[Path, str], noises: Sequence[Path], snr_db: float) -> Iterator[Trial]:
    rng = np.random.default_rng(0)
    shuffled = (Path(path) for path in rng.permutation([str(path) for path in texts]))
    drawn = ((path, read_mono(path, RATE)) for path in shuffled)
    fitting = ((path, at_level(x)) for path, x in drawn if SECONDS[0] <= len(x) / RATE <= SECONDS[1])
    for number, (path, talker) in enumerate(fitting):
        if noises:
            noise = read_mono(noises[number % len(noises)], RATE)
            noise = np.resize(np.roll(noise, -rng.integers(len(noise))), len(talker))
            yield Trial([texts[path]], talker[None], talker + at_level(noise, -snr_db))
        elif second := next((one for one in fitting if one[0].parts[-3] != path.parts[-3]), None):
            length = max(len(talker), len(second[1]))
            talkers = np.stack([np.pad(x, (0, length - len(x))) for x in (talker, second[1])])
            yield Trial([texts[path], texts[second[0]]], talkers, talkers.sum(0))


def fewest_errors(references: Sequence[str], transcripts: Sequence[str]) -> int:
    import jiwer

    scored = (jiwer.process_words(list(references), list(order)) for order in itertools.permutations(transcripts))
    return min(one.substitutions + one.deletions + one.insertions for one in scored)


def error_rates(
    all_trials: Sequence[Trial], systems: dict[str, Callable[[Trial], np.ndarray]], whisper: Whisper
) -> Iterator[tuple[str, float, int]]:
    """Each system's errors as a percentage of the words, and the words. A lone output answers for every talker."""
    references = [[whisper.normalized(text) for text in trial.texts] for trial in all_trials]
    words = sum(len(text.split()) for texts in references for text in texts)
    for name, system in systems.items():
        errors = 0
        for trial, texts in zip(tqdm(all_trials, desc=name, disable=None), references, strict=True):
            heard = [whisper.transcribe(signal) for signal in system(trial)[: len(texts)]]
            errors += fewest_errors(texts, heard * (len(texts) // len(heard)))
        yield name, 100 * errors / words, words


def separating(model: str, remix_db: float | None) -> Callable[[Trial], np.ndarray]:
    separator = kerasep.load(model)
    selection = Selection(separator.source_names, remix_db=remix_db)
    return lambda trial: selection.apply(separator.separate(trial.mixture, RATE).T).T


def measure(values: flags.FlagValues, arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise SettingError("give one folder of LibriSpeech, such as LibriSpeech/test-clean.")
    noises = sorted(Path(one.path) for one in read_corpus(values.noise).all_recordings()) if values.noise else []
    chosen = list(itertools.islice(trials(utterances(arguments[0]), noises, values.snr_db), values.count))
    if not chosen:
        raise DataError(f"{arguments[0]}: has too few utterances of {SECONDS[0]} to {SECONDS[1]} s.")
    systems = {"Clean": lambda trial: trial.talkers, "The mixture": lambda trial: trial.mixture[None]}
    for model, remix_db in itertools.product(values.model, [None, *values.remix_db]):
        systems[f"`{model}{'' if remix_db is None else f' --remix_db={remix_db:g}'}`"] = separating(model, remix_db)
    print("| Input | Word errors, % | Words |\n| --- | --- | --- |")
    for name, rate, words in error_rates(chosen, systems, Whisper(values.whisper)):
        print(f"| {name} | {rate:.1f} | {words} |", flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_multi_string("model", [], "A model whose first output is the speech, or of two talkers.", values)
    flags.DEFINE_string("noise", None, "A folder of noise or music.", values)
    flags.DEFINE_float("snr_db", 5.0, "How much louder the talker is than the noise.", flag_values=values)
    flags.DEFINE_multi_float("remix_db", [], "Also scores each model with this much left in.", flag_values=values)
    flags.DEFINE_integer("count", 50, "How many mixtures.", 1, flag_values=values)
    flags.DEFINE_string("whisper", "openai/whisper-base", "A name on the Hugging Face hub, or a folder.", values)
    return command.run("word_errors", __doc__, values, measure, argv)


if __name__ == "__main__":
    sys.exit(main())
