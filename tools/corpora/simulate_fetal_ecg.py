"""Usage: python tools/corpora/simulate_fetal_ecg.py --noise FOLDER --output FOLDER

Writes a synthetic set of abdominal ECG recordings in FECGSYNDB's layout, for `kerasep train --train_data`.
Of every ten pregnancies, six are for training, two for validation and two for testing, and each split
draws on its own stretch of the real noise.
"""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.io
import scipy.signal
from absl import flags
from tqdm import trange

from kerasep.audio.ecg import read_ecg
from kerasep.commands import command
from kerasep.data.output_folders import new_folder
from kerasep.data.readers.fecgsyndb import split_of_pregnancy
from kerasep.errors import DataError

SAMPLE_RATE = 250
NOISE_RATE = 360
NOISE_STRETCHES = {"train": (0.0, 0.6), "valid": (0.6, 0.8), "test": (0.8, 1.0)}
# The range of each noise's RMS, as a multiple of the fetal peak: baseline wander, electrode motion, muscle.
NOISE_LEVELS = {"BW": (0.05, 4.0), "EM": (0.01, 0.6), "MA": (0.03, 0.6)}


@dataclasses.dataclass(frozen=True)
class Beat:
    """One beat of the heart's dipole, as a sum of Gaussian waves. Times are in seconds from the R wave."""

    centres: np.ndarray  # (waves,)
    widths: np.ndarray  # (waves,)
    vectors: np.ndarray  # (waves, 3)


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def random_beat(random: np.random.Generator, qrs_scale: float, interval: float, slow_waves: float) -> Beat:
    """Draws a beat. `qrs_scale` is 1 for an adult's QRS width, and `slow_waves` scales the P and T waves."""
    stretch = np.sqrt(interval)  # Bazett's rule: P and T move with the root of the beat interval.
    p_wave = -random.uniform(0.14, 0.2) * stretch
    t_wave = random.uniform(0.24, 0.33) * stretch
    waves = [
        (p_wave, 0.024 * stretch, 0.1 * slow_waves),
        (-random.uniform(0.018, 0.034) * qrs_scale, 0.009 * qrs_scale, -random.uniform(0.03, 0.35)),
        (0.0, 0.011 * qrs_scale, 1.0),
        (random.uniform(0.018, 0.034) * qrs_scale, 0.011 * qrs_scale, -random.uniform(0.1, 0.8)),
        (random.uniform(-0.03, 0.05) * qrs_scale, 0.006 * qrs_scale, random.normal(0, 0.08)),  # a notch
        (t_wave - 0.07 * stretch, 0.07 * stretch, 0.1 * slow_waves),
        (t_wave, 0.04 * stretch, 0.2 * slow_waves),
    ]
    centres, widths, heights = np.array(waves).T
    directions = np.array([1.0, 0.0, 0.0]) + random.normal(0, 0.45, (len(waves), 3))
    return Beat(centres, widths * random.uniform(0.7, 1.2, len(waves)), heights[:, None] * directions)


def drift(random: np.random.Generator, times: np.ndarray, period: float) -> np.ndarray:
    """A smooth random curve of unit variance that changes over about `period` seconds."""
    frequencies = random.uniform(0.3, 1.7, (4, 1)) / period
    return np.sin(2 * np.pi * (frequencies * times + random.random((4, 1)))).sum(axis=0) / np.sqrt(2)


def beat_times(random: np.random.Generator, times: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The instants of beats that follow `rate`, in beats a minute at each of `times`."""
    phase = np.cumsum(rate) / 60 / SAMPLE_RATE + random.random()
    beats = np.interp(np.arange(np.ceil(phase[0]), phase[-1]), phase, times)
    return beats + random.normal(0, random.uniform(0.001, 0.006), len(beats))


def dipole(random: np.random.Generator, beat: Beat, instants: np.ndarray, samples: int) -> np.ndarray:
    """Places `beat`, a little different each time, at `instants`. Returns (samples, 3)."""
    track = np.zeros((samples, 3))
    indices = np.round(instants * SAMPLE_RATE).astype(int)[:, None] + np.arange(-80, 150)
    offsets = indices / SAMPLE_RATE - instants[:, None]
    waves = np.exp(-0.5 * ((offsets[..., None] - beat.centres) / beat.widths) ** 2)
    waves *= random.normal(1, random.uniform(0.01, 0.07), (len(instants), 1, len(beat.centres)))
    inside = (indices >= 0) & (indices < samples)
    np.add.at(track, indices[inside], waves[inside] @ beat.vectors)
    return track


def heart(random: np.random.Generator, times: np.ndarray, leads: int, breathing: np.ndarray, fetal: bool) -> np.ndarray:
    """One heart as each lead sees it, with a typical peak of 1. Returns (samples, leads)."""
    mean_rate = random.uniform(105, 180) if fetal else random.uniform(55, 118)
    rate = mean_rate * (1 + random.uniform(0.005, 0.06) * drift(random, times, 15))
    if not fetal:
        rate *= 1 + random.uniform(0, 0.07) * breathing
    elif random.random() < 0.2:  # a deceleration, as in a contraction
        rate *= 1 - random.uniform(0.1, 0.45) * np.exp(-0.5 * ((times - random.choice(times)) / 6) ** 2)
    instants = beat_times(random, times, rate)
    ectopic = random.random(len(instants)) < (random.uniform(0.02, 0.12) if random.random() < 0.15 else 0)
    instants -= ectopic * random.uniform(0.15, 0.35) * 60 / mean_rate

    qrs_scale = random.uniform(0.36, 0.66) if fetal else random.uniform(0.75, 1.4)
    slow_waves = log_uniform(random, 0.05, 0.5) if fetal else log_uniform(random, 0.3, 1.8)
    normal = random_beat(random, qrs_scale, 60 / mean_rate, slow_waves)
    early = normal if fetal else random_beat(random, 2 * qrs_scale, 60 / mean_rate, -slow_waves)
    track = dipole(random, normal, instants[~ectopic], len(times)) + dipole(
        random, early, instants[ectopic], len(times)
    )

    axes, sway, turn = random.normal(size=(3, 3, leads))
    movement = random.uniform(0, 0.25 if fetal else 0.08) * drift(random, times, 25)
    still = track @ axes
    seen = still + (0.1 * random.random() * breathing)[:, None] * (track @ sway) + movement[:, None] * (track @ turn)
    return seen / np.quantile(np.abs(still), 0.997, axis=0)


def lead_noise(random: np.random.Generator, times: np.ndarray, real: dict[str, np.ndarray]) -> np.ndarray:
    """All that one lead picks up besides the hearts, relative to a fetal peak of 1."""
    noise = np.zeros(len(times))
    for kind, levels in NOISE_LEVELS.items():
        start = random.integers(len(real[kind]) - len(times) + 1)
        piece = real[kind][start : start + len(times), random.integers(real[kind].shape[1])]
        noise += (piece - piece.mean()) / piece.std() * log_uniform(random, *levels) * random.choice([-1, 1])

    corner = scipy.signal.butter(1, log_uniform(random, 4, 100), fs=SAMPLE_RATE)
    hiss = scipy.signal.lfilter(*corner, random.normal(size=len(times)))
    straining = np.exp(random.uniform(0, 0.6) * drift(random, times, 10))
    noise += hiss / hiss.std() * straining * log_uniform(random, 0.02, 0.35)
    if random.random() < 0.35:
        mains = random.choice([50, 60]) + random.normal(0, 0.1)
        hum = np.sin(2 * np.pi * (mains * times + random.random())) * (1 + 0.3 * drift(random, times, 2))
        noise += hum * log_uniform(random, 0.03, 1.0)
    if random.random() < 0.15:  # electrode pops
        pops = (random.random(len(times)) < 0.2 / SAMPLE_RATE) * random.normal(0, 3, len(times))
        noise += scipy.signal.lfilter([1], [1, -random.uniform(0.3, 0.99)], pops)
    return noise


def recorder(random: np.random.Generator, components: np.ndarray) -> np.ndarray:
    """Passes (components, samples, leads) through one recorder's band-pass, and perhaps its mains notch."""
    sections = [
        scipy.signal.butter(1, log_uniform(random, 0.03, 3), "highpass", fs=SAMPLE_RATE, output="sos"),
        scipy.signal.butter(2, random.uniform(45, 120), fs=SAMPLE_RATE, output="sos"),
    ]
    if random.random() < 0.4:
        notch = scipy.signal.iirnotch(random.choice([50, 60]), random.uniform(15, 50), SAMPLE_RATE)
        sections.append(scipy.signal.tf2sos(*notch))
    apply = scipy.signal.sosfilt if random.random() < 0.6 else scipy.signal.sosfiltfilt
    return apply(np.concatenate(sections), components, axis=1)


def pregnancy(random: np.random.Generator, seconds: float, leads: int, real: dict[str, np.ndarray]) -> np.ndarray:
    """Returns mother, fetus and noise as (3, samples, leads), with a maternal peak of about 1."""
    margin = 2 * SAMPLE_RATE  # lets the filters settle, and beats reach in from outside
    times = np.arange(round(seconds * SAMPLE_RATE) + 2 * margin) / SAMPLE_RATE
    if len(times) > min(map(len, real.values())):
        raise DataError(f"The noise recordings are too short for {seconds:g} s in each split. Lower --seconds.")
    breathing = np.sin(2 * np.pi * (random.uniform(0.2, 0.4) * times + 0.2 * drift(random, times, 12)))
    mother = heart(random, times, leads, breathing, fetal=False)
    fetus = heart(random, times, leads, breathing, fetal=True)
    noise = np.stack([lead_noise(random, times, real) for _ in range(leads)], axis=1)
    level = np.array([log_uniform(random, 0.07, 1.25) for _ in range(leads)])
    return recorder(random, np.stack([mother, level * fetus, level * noise]))[:, margin:-margin]


def read_noise(folder: Path) -> dict[str, dict[str, np.ndarray]]:
    """The real noise by split and kind, each (samples, channels) at `SAMPLE_RATE`."""
    by_split: dict[str, dict[str, np.ndarray]] = {split: {} for split in NOISE_STRETCHES}
    for kind in NOISE_LEVELS:
        if (folder / f"{kind}.mat").is_file():
            noise = scipy.io.loadmat(folder / f"{kind}.mat")[kind]
        elif (folder / f"{kind.lower()}.hea").is_file():
            noise = read_ecg(folder / f"{kind.lower()}.hea").signals
        else:
            raise DataError(
                f"{folder}: has neither {kind}.mat nor {kind.lower()}.hea. "
                "Point --noise at the MIT-BIH Noise Stress Test Database."
            )
        noise = scipy.signal.resample_poly(noise, SAMPLE_RATE, NOISE_RATE, padtype="line")
        for split, (start, stop) in NOISE_STRETCHES.items():
            by_split[split][kind] = noise[int(start * len(noise)) : int(stop * len(noise))]
    return by_split


def write_component(folder: Path, name: str, signals: np.ndarray) -> None:
    """Writes a WFDB record. The wfdb package would take four times as long as the simulation."""
    gains = np.floor(32767 / np.abs(signals).max(axis=0))
    digital = np.round(signals * gains).astype("<i2")
    digital.tofile(folder / f"{name}.dat")
    lines = [f"{name} {signals.shape[1]} {SAMPLE_RATE} {len(signals)}"]
    for gain, lead in zip(gains, digital.T, strict=True):
        lines.append(f"{name}.dat 16 {gain:.0f}(0)/nu 16 0 {lead[0]} {lead.sum(dtype=np.int16)} 0 ECG")
    (folder / f"{name}.hea").write_text("\n".join([*lines, "# synthetic", ""]))


def simulate(values: flags.FlagValues, arguments: list[str]) -> None:
    command.refuse_positional(arguments)
    noise = read_noise(Path(values.noise))
    with new_folder(values.output) as root:
        for subject in trange(1, values.pregnancies + 1, disable=None):
            random = np.random.default_rng([values.seed, subject])
            components = pregnancy(random, values.seconds, values.leads, noise[split_of_pregnancy(subject)])
            folder = root / f"sub{subject:02}"
            folder.mkdir()
            for name, signals in zip(("mecg", "fecg1", "noise1"), components, strict=True):
                write_component(folder, f"{folder.name}_l1_{name}", signals)
    print(f"{values.output}: {values.pregnancies} synthetic pregnancies, {values.leads} leads of {values.seconds:g} s")


def main(argv: Sequence[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string(
        "noise", None, "The folder of BW.mat, EM.mat and MA.mat, or of those WFDB records.", values, required=True
    )
    flags.DEFINE_string("output", None, "A new folder for the set.", values, required=True)
    flags.DEFINE_integer("pregnancies", 1500, "How many mothers, each with one fetus.", 10, flag_values=values)
    flags.DEFINE_integer("leads", 6, "Leads for each pregnancy; each is an example.", 1, flag_values=values)
    flags.DEFINE_float("seconds", 20.0, "The length of each recording.", 1.0, flag_values=values)
    flags.DEFINE_integer("seed", 0, "The same seed gives the same set.", 0, flag_values=values)
    return command.run("simulate_fetal_ecg", __doc__, values, simulate, argv)


if __name__ == "__main__":
    sys.exit(main())
