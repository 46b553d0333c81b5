"""Usage: python tools/measure/measure_denoising.py --model MODEL --speech FOLDER --noise FOLDER [flags]

Measures what a denoiser keeps and what it takes out, where mixtures of read speech and noise do not show it. All is in
decibels. "Kept" is how much of a signal is still in the speech output: 0 is all of it.
"""

import os
import select
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from absl import flags
from scipy import ndimage

import kerasep
from kerasep.commands import command
from kerasep.data.channels import read_mono
from kerasep.data.readers.corpus import read_corpus
from kerasep.runtime.stream import streamed

RATE, FULL_RATE = 16000, 48000
_PATIENCE_SECONDS = 0.03  # for the answer to a block, so that only the waiting for samples counts
Denoise = Callable[[np.ndarray, int], np.ndarray]
Row = tuple[str, Sequence[float]]


def signals(folder: str, rate: int, most: int = 20) -> list[np.ndarray]:
    paths = sorted(recording.path for recording in read_corpus(folder).all_recordings())
    read = (read_mono(path, rate)[: 15 * rate] for path in paths[:: max(1, len(paths) // most)][:most])
    return [0.04 * one / one.std() for one in read]


def level(signal: np.ndarray) -> float:
    return float(10 * np.log10(np.mean(np.square(signal)) + 1e-30))


def under(voice: np.ndarray, noise: np.ndarray, decibels: float) -> np.ndarray:
    noise = np.resize(noise, len(voice))
    return noise * 10 ** ((level(voice) - level(noise) - decibels) / 20)


def kept(output: np.ndarray, part: np.ndarray) -> float:
    return float(20 * np.log10(abs(output @ part) / (part @ part) + 1e-9))


def si_sdr(output: np.ndarray, voice: np.ndarray) -> float:
    target = voice * (output @ voice) / (voice @ voice)
    return level(target) - level(output - target)


def treble(signal: np.ndarray) -> np.ndarray:
    return np.fft.irfft(np.fft.rfft(signal) * (np.fft.rfftfreq(len(signal), 1 / FULL_RATE) > 8000), len(signal))


def in_band_rows(denoise: Denoise, values: flags.FlagValues) -> Iterator[Row]:
    readers, noises = signals(values.speech, RATE), signals(values.noise, RATE)
    yield "Clean speech, SI-SDR", [si_sdr(denoise(voice, RATE), voice) for voice in readers]
    yield "Noise alone, lowered by", [level(noise) - level(denoise(noise, RATE)) for noise in noises]
    losses = []
    for number, (loud, quiet) in enumerate(zip(readers[::2], readers[1::2], strict=False)):
        talk = np.concatenate([18 * loud[: 6 * RATE], quiet := quiet[: 6 * RATE]])
        noisy = talk + np.resize(under(quiet, noises[number % len(noises)], 10), len(talk))
        alone, after = denoise(noisy[-len(quiet) :], RATE), denoise(noisy, RATE)[-len(quiet) :]
        losses.append(si_sdr(after, quiet) - si_sdr(alone, quiet))
    yield "A talker 25 dB under the one before, against alone", losses
    for folder in values.voices:
        noisy_voices = [(voice, noises[number % len(noises)]) for number, voice in enumerate(signals(folder, RATE))]
        scores = [kept(denoise(voice + under(voice, noise, 20), RATE), voice) for voice, noise in noisy_voices]
        yield f"{folder}, 20 dB over noise, kept", scores


def treble_rows(denoise: Denoise, folder: str) -> Iterator[Row]:
    """The noise that is left is whatever is not the voice's own treble, so a low-pass filter gains nothing."""
    voices, rng = signals(folder, FULL_RATE), np.random.default_rng(0)
    makers: dict[str, Callable[[int], np.ndarray]] = {
        "hiss": rng.standard_normal,
        "a whine": lambda samples: np.sin(2 * np.pi * rng.uniform(9000, 18000) / FULL_RATE * np.arange(samples)),
    }
    yield "Above 8 kHz, a clean voice, kept", [kept(treble(denoise(one, FULL_RATE)), treble(one)) for one in voices]
    for name, make in makers.items():
        scores = []
        for voice in voices:
            noise = under(voice, make(len(voice)), 15)
            output, wanted = treble(denoise(voice + noise, FULL_RATE)), treble(voice)
            rest = output - wanted * 10 ** (kept(output, wanted) / 20)
            pauses = ndimage.maximum_filter1d(np.abs(wanted), FULL_RATE // 50) < treble(noise).std()
            lowered = [level(treble(noise)[where]) - level(rest[where]) for where in (pauses, slice(None))]
            scores.append((*lowered, kept(output, wanted)))
        names = ("lowered between sibilants by", "lowered in all by", "the voice kept")
        for what, column in zip(names, np.transpose(scores), strict=True):
            yield f"Above 8 kHz, {name} 15 dB under the voice: {what}", column


def pipe_delay(model: str, rate: int) -> tuple[float, str]:
    """The most that a pipe's output runs behind, in ms, when fed a millisecond at a time, and its own word."""
    arguments = ["separate", "--stream", f"--model={model}", f"--sample_rate={rate}", "--only=speech"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-m", "kerasep", *arguments], bufsize=0, **pipes) as process:  # type: ignore[call-overload]
        said, sent, received, most = process.stderr.readline().decode(), 0, 0, 0
        while sent < rate // 4:
            most = max(most, (sent := sent + process.stdin.write(bytes(2 * (rate // 1000))) // 2) - received)
            while select.select([process.stdout], [], [], _PATIENCE_SECONDS)[0]:
                received += len(os.read(process.stdout.fileno(), 2**16)) // 2
        process.communicate()
    return 1000 * most / rate, said.rpartition("), ")[2].strip()


def measure(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    separator = kerasep.load(values.model, threads=1)

    def denoise(signal: np.ndarray, rate: int) -> np.ndarray:
        if not values.stream:
            return separator.separate(signal, rate)[0]
        return streamed(separator.stream(rate), signal)[0]

    print("| | Mean | Worst |\n| --- | --- | --- |")
    for name, scores in (
        *in_band_rows(denoise, values),
        *(treble_rows(denoise, values.full_band) if values.full_band else ()),
    ):
        print(f"| {name} | {np.mean(scores):.1f} | {min(scores):.1f} |")
    for rate in (RATE, 44100, FULL_RATE) if values.delay else ():
        print("A pipe at {} Hz ran {:.1f} ms behind, and said: {}".format(rate, *pipe_delay(values.model, rate)))


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("model", "speech-noise", "A denoiser.", values)
    flags.DEFINE_string("speech", None, "A folder of clean speech.", values, required=True)
    flags.DEFINE_string("noise", None, "A folder of noise.", values, required=True)
    flags.DEFINE_multi_string("voices", [], "A folder of singing, whispers or the like. Repeatable.", values)
    flags.DEFINE_string("full_band", None, "A folder of clean speech at 44.1 kHz or more.", values)
    flags.DEFINE_bool("stream", False, "Run the model as a stream.", values)
    flags.DEFINE_bool("delay", False, "Also measure a pipe's delay, from outside its process.", values)
    return command.run("measure_denoising", __doc__, values, measure, argv)


if __name__ == "__main__":
    sys.exit(main())
