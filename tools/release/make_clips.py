"""Usage: python tools/release/make_clips.py [--output FOLDER]

Makes the synthetic speech that kerasep embeds, with three public-domain Piper voices from huggingface.co. Needs the
"clips" extra. Piper draws noise as it speaks, so each run gives slightly different audio.
"""

import sys
from pathlib import Path

import numpy as np
import soundfile
from absl import flags
from huggingface_hub import hf_hub_download
from piper import PiperVoice

from kerasep import audio
from kerasep.commands import command
from kerasep.host import files

SAMPLE_RATE = 16000
LEVEL = 0.05
VOICES = {
    "ljspeech": "en/en_US/ljspeech/medium/en_US-ljspeech-medium",
    "john": "en/en_US/john/medium/en_US-john-medium",
    "cori": "en/en_GB/cori/high/en_GB-cori-high",
}
TRAIN = (
    "The ferry left an hour late, because thick fog had settled over the harbour.",
    "Please put the yellow folder back on the shelf beside the kitchen window.",
    "Nobody could explain why the church clock struck thirteen on Thursday evening.",
    "She measured the flour twice and still forgot to switch on the oven.",
    "A young fox crossed the frozen field and vanished among the birch trees.",
    "Would you rather walk along the river, or take the bus up to the museum?",
    "Our neighbour repairs old radios in a shed that smells of dust and varnish.",
    "By the middle of August the reservoir had shrunk to a muddy pond.",
    "He counted forty seven steps from the cellar to the top of the tower.",
    "The choir rehearses on Mondays, unless the hall is needed for badminton.",
    "Fresh ginger and a squeeze of lemon will rescue almost any vegetable soup.",
    "I thought the journey would be dull, but the view from the bridge was a joy.",
    "Every spring the swallows return to the same beam above the stable door.",
    "The judge asked for silence, then read the long letter aloud without a pause.",
    "How many boxes of oranges can you fit into the back of that little van?",
    "Thunder rolled across the valley while we hurried to bring the washing in.",
    "They painted the garage a shade of green that looked much better in the shop.",
    "After supper the children built a castle out of cushions and wooden chairs.",
)
VALID = (
    "The night train rattled through a dozen stations without stopping at any of them.",
    "My uncle keeps bees at the far end of the orchard, behind the plum trees.",
    "If the wind drops before noon, we shall row out to the island for lunch.",
    "The library has moved its maps and atlases to a brighter room upstairs.",
    "A single goat had eaten most of the roses by the time the gardener arrived.",
    "Could you check whether the parcel was left under the bench in the porch?",
    "Snow fell all weekend, and the village school stayed shut until Wednesday.",
    "She tuned the cello slowly, listening for the hum of the lowest string.",
    "The baker starts work at four, long before the first tram leaves the depot.",
)
EXAMPLE = {
    "ljspeech": "When two people speak at the same time, a single microphone hears only the sum of their voices.",
    "john": "Tomorrow will start cloudy in the north, with light rain spreading to the coast by the afternoon.",
}


def speak(voice: PiperVoice, sentence: str) -> np.ndarray:
    speech = np.concatenate([chunk.audio_float_array for chunk in voice.synthesize(sentence)])
    speech = audio.resample(speech, voice.config.sample_rate, SAMPLE_RATE)
    return speech * LEVEL / speech.std()


def make_clips(output: Path) -> None:
    talkers = []
    for index, (name, stem) in enumerate(VOICES.items()):
        voice = PiperVoice.load(
            *(hf_hub_download("rhasspy/piper-voices", stem + end) for end in (".onnx", ".onnx.json"))
        )
        for split, sentences in (("train", TRAIN), ("valid", VALID[index :: len(VOICES)])):
            for number, sentence in enumerate(sentences):
                with files.atomic(output / split / name / f"{number:02}.opus") as partial:
                    soundfile.write(partial, speak(voice, sentence), SAMPLE_RATE, format="OGG", subtype="OPUS")
        if name in EXAMPLE:
            talkers.append(speak(voice, EXAMPLE[name]))
    length = max(map(len, talkers))
    with files.atomic(output / "example.flac") as partial:
        soundfile.write(partial, sum(np.pad(talker, (0, length - len(talker))) for talker in talkers), SAMPLE_RATE)


def main(argv: list[str] | None = None) -> int:
    values = flags.FlagValues()
    flags.DEFINE_string("output", "kerasep/clips", "The folder to write.", flag_values=values)

    def action(values: flags.FlagValues, arguments: list[str]) -> None:
        command.refuse_positional(arguments)
        make_clips(Path(values.output))

    return command.run("make_clips", __doc__, values, action, argv)


if __name__ == "__main__":
    sys.exit(main())
