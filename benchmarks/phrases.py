"""Lists of phrases: how many true ones are recognised, and how much other speech is taken for one."""

import numpy as np

import kaldi_ec
from common import DIGIT_WORDS, enter_pack, link, parser, print_table, run_parts
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.data_dir import read_data_dir
from personalize import HOME, MONO, TRI3, audio, enter_ocean
from protocols import LANG

STRICTNESSES = (0.0, 0.5, 1.0, 2.0)


def trials(data: str, names: list[str], listed, make) -> list[str]:
    """For each strictness, in %: phrases recognised, and other utterances accepted."""
    speech, waves, rows = read_data_dir(data), Audio(data), []
    text = {utt: " ".join(words) for utt, words in speech.transcripts().items()}
    for strictness in STRICTNESSES:
        right, accepted = [], []
        for name in names:
            phrases = listed([text[utt] for utt in speech.spk2utt[name]])
            recognizer = make(name, phrases=phrases, strictness=strictness)
            for utt in speech.spk2utt[name]:
                found = recognizer.transcribe(waves[utt].samples / 32768, waves[utt].rate).text
                right += [found == text[utt]] * (text[utt] in phrases)
                accepted += [bool(found)] * (text[utt] not in phrases)
        rows.append(f"{100 * np.mean(right):.0f} / {100 * np.mean(accepted):.0f}")
    return rows


def sentences(arguments) -> None:
    """Half of a speaker's prompts are the phrases, and the others the impostors."""
    enter_ocean(arguments)
    data = "data/pool" if arguments.tuning else "data/dev"
    names = list(read_data_dir(data).spk2utt)[::12]
    models = {"`vosk`": ("vosk", None), "`tri3`": (TRI3, LANG)}
    rows = [
        (
            title,
            *trials(
                data,
                names,
                lambda said: said[::2],
                lambda _, am=am, lang=lang, **given: kaldi_ec.Recognizer(am, lang=lang, **given),
            ),
        )
        for title, (am, lang) in models.items()
    ]
    print_table(("`ocean`, ten sentences: strictness", *STRICTNESSES), rows)


def digits(arguments) -> None:
    """Five digits are the phrases. The profile was taught all ten, three times each."""
    enter_pack(arguments, "digits")
    link("corpus/recordings", arguments.fsdd / "recordings")
    data, profile = "data/adapt100" if arguments.tuning else "data/test", HOME / "phrases"
    kaldi_ec.personalize(MONO, audio("data/adapt30"), profile, lang=LANG)
    makers = {
        "plain": lambda _, **given: kaldi_ec.Recognizer(MONO, lang=LANG, **given),
        "profile": lambda name, **given: kaldi_ec.Recognizer(profile, speaker=name, **given),
    }
    names = list(read_data_dir(data).spk2utt)
    rows = [(title, *trials(data, names, lambda _: DIGIT_WORDS[::2], make)) for title, make in makers.items()]
    print_table(("`digits`, five words: strictness", *STRICTNESSES), rows)


if __name__ == "__main__":
    options = parser(__doc__, audio=True)
    options.add_argument("--tuning", action="store_true", help="use the sets that the limits were chosen on")
    run_parts(options, (sentences, digits))
