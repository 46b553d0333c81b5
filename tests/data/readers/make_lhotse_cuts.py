"""Has Lhotse write lhotse_cuts.jsonl.gz. Run it in this folder, with Lhotse installed.

Each supervision's `custom` holds the first sample and the length that Lhotse itself loads for it, from `ramps()`.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import soundfile


def ramps(folder):
    ramp = np.arange(16000) / 2**15
    soundfile.write(folder / "call.wav", np.stack([ramp, -ramp], axis=1), 8000, "FLOAT")
    soundfile.write(folder / "talk.wav", 0.5 + ramp, 8000, "FLOAT")


def main():
    from lhotse import CutSet, Recording, RecordingSet, SupervisionSegment, SupervisionSet

    output = Path("lhotse_cuts.jsonl.gz").absolute()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        ramps(Path())
        recordings = {name: Recording.from_file(f"{name}.wav") for name in ("call", "talk")}
        spans = [("ann", "call", 0.25, 0), ("bob", "call", 0.5, 1), ("cy", "talk", 0.0, 0), ("di", "talk", 0.125, 0)]
        supervisions = []
        for speaker, name, start, channel in [*spans, ("eve", "talk", 1.25, 0)]:
            (loaded,) = recordings[name].load_audio(channel, start, 0.5)
            custom = {"first": float(loaded[0]), "samples": len(loaded)}
            supervisions.append(SupervisionSegment(speaker, name, start, 0.5, channel, speaker=speaker, custom=custom))
        call, talk = CutSet.from_manifests(
            RecordingSet.from_recordings(recordings.values()), SupervisionSet.from_segments(supervisions)
        )
        cuts = [call, talk.truncate(duration=1), talk.truncate(offset=1), talk.perturb_speed(1.1), talk.pad(3)]
        CutSet.from_cuts(cuts).to_file(output)


if __name__ == "__main__":
    main()
