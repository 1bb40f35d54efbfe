#!/usr/bin/env python3
"""Write the demo's SYNTHETIC speech: WAV files and Kaldi data dirs. No person was recorded.

A formant synthesiser shapes a pulse train and noise with each phone's spectrum. Impaired speakers
substitute, drop and insert phones. Results on this speech say nothing about real speakers.
"""

import argparse
import math
import wave
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

RATE = 8000
HOP = 64  # samples between two settings of the filters
HERTZ = np.fft.rfftfreq(4 * HOP, 1 / RATE)


def _entries(text: str) -> dict[str, list[str]]:
    """Parse comma-separated entries, each a key and its phones."""
    return {word: phones for word, *phones in map(str.split, text.split(","))}


NOUNS = _entries("""
    BAT B AE T, CAT K AE T, HAT HH AE T, MAT M AE T, RAT R AE T, CAP K AE P, TAP T AE P, MAP M AE P,
    CAN K AE N, MAN M AE N, PAN P AE N, FAN F AE N, VAN V AE N, PEN P EH N, HEN HH EH N, PIN P IH N,
    BIN B IH N, TIN T IH N, CHIN CH IH N, SHIP SH IH P, CHIP CH IH P, SHEEP SH IY P, JEEP JH IY P,
    KEY K IY, TEA T IY, SEA S IY, BEE B IY, PEA P IY, GOAT G OW T, COAT K OW T, BOAT B OW T,
    TOAD T OW D, ROAD R OW D, DOG D AO G, LOG L AO G, LOCK L AA K, ROCK R AA K, SOCK S AA K,
    DOCK D AA K, BOOK B UH K, COOK K UH K, BOY B OY, TOY T OY, COW K AW, BIRD B ER D, SHOE SH UW,
    ZOO Z UW, YAK Y AE K""")
STEMS = _entries("""
    TAKING T EY K, BAKING B EY K, MAKING M EY K, SHAKING SH EY K, WAKING W EY K, RAKING R EY K,
    KICKING K IH K, PICKING P IH K, LICKING L IH K, TICKING T IH K, PACKING P AE K, BACKING B AE K,
    PATTING P AE T, TAPPING T AE P, RIDING R AY D, HIDING HH AY D, GUIDING G AY D, BITING B AY T,
    LEADING L IY D, READING R IY D, FEEDING F IY D, SEEING S IY, SELLING S EH L, TELLING T EH L""")
VERBS = {word: [*phones, "IH", "NG"] for word, phones in STEMS.items()}
DIGITS = _entries("""
    ZERO Z IH R OW, ONE W AH N, TWO T UW, THREE TH R IY, FOUR F AO R, FIVE F AY V, SIX S IH K S,
    SEVEN S EH V AH N, EIGHT EY T, NINE N AY N""")
LEXICON = {"THE": ["DH", "AH"], "IS": ["IH", "Z"], **NOUNS, **VERBS, **DIGITS}

# A phone is one or two parts: milliseconds, three formants, voicing, noise, and the noise's centre.
Part = tuple[float, float, float, float, float, float, float]
# fmt: off
VOWELS = {
    "IY": [(280, 2250, 2950)], "IH": [(400, 1950, 2550)], "EH": [(550, 1770, 2490)],
    "AE": [(690, 1660, 2430)], "AA": [(730, 1100, 2500)], "AO": [(590, 880, 2480)],
    "UH": [(450, 1050, 2300)], "UW": [(310, 880, 2250)], "AH": [(600, 1250, 2480)],
    "ER": [(480, 1350, 1690)], "EY": [(500, 1850, 2500), (330, 2150, 2750)],
    "AY": [(710, 1200, 2500), (400, 1950, 2550)], "OW": [(540, 1000, 2400), (400, 820, 2350)],
    "AW": [(710, 1250, 2500), (440, 930, 2350)], "OY": [(550, 880, 2400), (380, 1900, 2500)],
}
SONORANTS = {
    "M": (260, 950, 2150, 0.35), "N": (260, 1550, 2600, 0.35), "NG": (270, 2050, 2450, 0.3),
    "L": (350, 1100, 2900, 0.6), "R": (350, 1100, 1450, 0.6), "W": (300, 650, 2200, 0.6),
    "Y": (260, 2150, 3050, 0.6),
}
# Unvoiced and voiced phone: F2, F3, noise, the noise's centre.
FRICATIVES = {
    ("F", "V"): (1050, 2150, 0.06, 1300), ("TH", "DH"): (1400, 2600, 0.05, 2900),
    ("S", "Z"): (1600, 2650, 0.25, 3750), ("SH", "ZH"): (1900, 2600, 0.3, 2500),
}
STOPS = {
    ("P", "B"): (900, 2150, 0.15, 800), ("T", "D"): (1700, 2650, 0.22, 3400),
    ("K", "G"): (2000, 2350, 0.22, 1850), ("CH", "JH"): (1900, 2700, 0.3, 2550),
}
# fmt: on


def _phone_parts() -> dict[str, list[Part]]:
    """The acoustic targets of every phone. A stop is a closure and a burst, and a diphthong two vowels."""
    parts: dict[str, list[Part]] = {"HH": [(75, 500, 1500, 2500, 0, 0.08, 1600)]}
    for phone, targets in VOWELS.items():
        length = 80 if len(targets) > 1 else 90 if phone in ("IH", "EH", "UH", "AH") else 130
        parts[phone] = [(length, *formants, 1, 0, 2000) for formants in targets]
    for phone, (f1, f2, f3, voice) in SONORANTS.items():
        parts[phone] = [(75, f1, f2, f3, voice, 0, 2000)]
    for (unvoiced, voiced), (f2, f3, noise, centre) in FRICATIVES.items():
        parts[unvoiced] = [(100, 320, f2, f3, 0, noise, centre)]
        parts[voiced] = [(75, 260, f2, f3, 0.2, 0.6 * noise, centre)]
    for (unvoiced, voiced), (f2, f3, noise, centre) in STOPS.items():
        burst = 80 if unvoiced == "CH" else 42
        parts[unvoiced] = [(55, 300, f2, f3, 0, 0, centre), (burst, 350, f2, f3, 0, noise, centre)]
        parts[voiced] = [(50, 200, f2, f3, 0.1, 0, centre), (burst / 2, 280, f2, f3, 0.25, noise, centre)]
    return parts


PARTS = _phone_parts()
# Substitutions that many impaired speakers share, and rarer ones.
COMMON = _entries("K T, G D, S T, SH S, CH T, R W, L W, F P, B P, D T, AE EH, IY IH, EY EH, OW AO, NG N")
RARE = _entries("""
    P B, T K, M B, N D, HH F, V B, JH D, Z S, DH D, AA AH, AY AA, IH EH, EH IH, UH UW, AO AA, OY AO,
    T D, M N, P F, UW OW""")


@dataclass(frozen=True)
class Speaker:
    """A synthetic voice, and the errors of its speech."""

    name: str
    pitch: float
    tract: float  # scales every resonance
    slowness: float  # scales every duration
    tilt: float  # the spectral tilt of the voicing
    hiss: float  # the level of background noise
    accent: dict[str, np.ndarray]  # scales each phone's formants
    substitutions: dict[str, str]
    dropping: float  # the chance that a word loses its final consonant
    inserting: float  # the chance that AH is inserted after a consonant


def make_speaker(number: int, impaired: bool, rng: np.random.Generator) -> Speaker:
    height = rng.uniform(0, 1)  # from a deep voice to a high one
    substitutions = {}
    if impaired:
        for table, count in ((COMMON, 8), (RARE, 3)):
            substitutions.update({str(p): table[p][0] for p in rng.choice(list(table), count, replace=False)})
    severity = 1.0 if impaired else 0.0  # a factor, so that both kinds draw the same random numbers
    return Speaker(
        name=f"synth{number:02d}",
        pitch=95 + 110 * height + rng.uniform(-10, 10),
        tract=0.93 + 0.16 * height + rng.normal(0, 0.015),
        slowness=rng.uniform(0.85, 1.15) + 0.1 * severity,
        tilt=rng.uniform(-0.3, 0.3),
        hiss=10 ** rng.uniform(-2.1, -1.6),
        accent={phone: np.exp(rng.normal(0, 0.03, 3)) for phone in PARTS},
        substitutions=substitutions,
        dropping=rng.uniform(0.2, 0.4) * severity,
        inserting=rng.uniform(0.02, 0.05) * severity,
    )


def pronounce(word: str, speaker: Speaker, rng: np.random.Generator) -> list[str]:
    """The phones that this speaker makes of a word this time."""
    phones = LEXICON[word]
    if phones[-1] not in VOWELS and rng.random() < speaker.dropping:
        phones = phones[:-1]
    spoken = []
    for phone in phones:
        spoken.append(speaker.substitutions.get(phone, phone) if rng.random() < 0.9 else phone)
        if phone not in VOWELS and rng.random() < speaker.inserting:
            spoken.append("AH")
    return spoken


def _tracks(words: list[str], speaker: Speaker, rng: np.random.Generator) -> np.ndarray:
    """The last six fields of a ``Part`` for every hop, smoothed as articulators move."""

    def pause(shortest: float, longest: float) -> list[float]:
        return [rng.uniform(shortest, longest), 500, 1500, 2500, 0, 0, 2000]

    rows = [pause(120, 250)]
    pace = speaker.slowness * rng.uniform(0.9, 1.1)
    for word in words:
        for phone in pronounce(word, speaker, rng):
            scale = np.exp(rng.normal(0, (0.17, 0.05, 0.045, 0.03, 0.2, 0.3, 0.06)))
            scale[0] *= pace
            scale[1:4] *= speaker.tract * speaker.accent[phone]
            scale[6] *= math.sqrt(speaker.tract)
            rows += [list(scale * part) for part in PARTS[phone]]
        if rng.random() < 0.15:
            rows.append(pause(60, 180))
    table = np.array([*rows, pause(120, 250)])
    tracks = np.repeat(table[:, 1:], np.ceil(table[:, 0] * RATE / 1000 / HOP).astype(int), axis=0)
    formants = gaussian_filter1d(tracks[:, :3], 2.0, axis=0)
    return np.hstack([formants, gaussian_filter1d(tracks[:, 3:], 0.6, axis=0)])


def _filtered(source: np.ndarray, spectra: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Give each hop of ``source`` its own spectrum and level, by overlap-add."""
    gains = spectra * (level / np.sqrt((spectra**2).mean(axis=1)))[:, None]
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(source, (0, 3 * HOP)), 4 * HOP)[::HOP]
    window = np.hanning(4 * HOP + 1)[:-1]
    shaped = np.fft.irfft(np.fft.rfft(frames * window) * gains) * window
    out = np.zeros((len(frames) + 3, HOP))
    for quarter in range(4):
        out[quarter : quarter + len(frames)] += shaped[:, quarter * HOP : (quarter + 1) * HOP]
    return out.ravel()[: len(source)]


def speak(words: list[str], speaker: Speaker, rng: np.random.Generator) -> np.ndarray:
    """16-bit samples of one utterance."""
    tracks = _tracks(words, speaker, rng)
    size = len(tracks) * HOP
    wobble = np.repeat(gaussian_filter1d(rng.normal(0, 0.25, len(tracks)), 8), HOP)
    pitch = speaker.pitch * np.exp(wobble + np.linspace(0.1, -0.1, size))
    pulses = np.diff(np.floor(np.cumsum(pitch) / RATE), prepend=0) * np.sqrt(RATE / pitch)
    resonances = (1 + HERTZ / 500) ** speaker.tilt
    for centre, width in zip((*tracks.T[:3, :, None], 3500 * speaker.tract), (90, 120, 170, 300)):
        resonances = resonances * centre**2 / np.hypot(centre**2 - HERTZ**2, width * HERTZ)
    resonances /= np.hypot(1, HERTZ / 900)
    friction = 1 / (1 + ((HERTZ - tracks[:, 5:]) / 450) ** 2)
    signal = _filtered(pulses - pulses.mean() + rng.normal(0, 0.1, size), resonances, tracks[:, 3])
    signal += _filtered(rng.normal(0, 1, size), friction, tracks[:, 4])
    signal += rng.normal(0, speaker.hiss, size)
    return (signal * rng.uniform(12000, 24000) / np.abs(signal).max()).astype("<i2")


def sentences(count: int, rng: np.random.Generator) -> list[list[str]]:
    """Random sentences of the form THE noun IS verb THE noun."""
    nouns = rng.choice(list(NOUNS), (count, 2)).tolist()
    verbs = rng.choice(list(VERBS), count).tolist()
    return [["THE", first, "IS", verb, "THE", second] for (first, second), verb in zip(nouns, verbs)]


def write_set(out: Path, name: str, speakers: range, count: int, impaired: bool, seed: int) -> None:
    """A data dir of ``count`` utterances by every speaker. A speaker number is always the same voice."""
    folder = out / name
    (folder / "wav").mkdir(parents=True, exist_ok=True)
    tables: dict[str, list[str]] = {"wav.scp": [], "text": [], "utt2spk": [], "spk2utt": []}
    for number in speakers:
        speaker = make_speaker(number, impaired, np.random.default_rng([seed, number]))
        rng = np.random.default_rng([seed, number, *name.encode()])
        prompts = sentences(count, rng)
        # Commands are all digits; in training every fifth utterance is one.
        if name == "train" or name.startswith("commands"):
            step = 5 if name == "train" else 1
            for turn, index in enumerate(range(0, count, step)):
                prompts[index] = [list(DIGITS)[(turn + number * (count // step)) % 10]]
        ids = [f"{speaker.name}-{name}-{index:03d}" for index in range(count)]
        for utt, words in zip(ids, prompts):
            path = (folder / "wav" / f"{utt}.wav").absolute()
            with wave.open(str(path), "wb") as audio:
                audio.setparams((1, 2, RATE, 0, "NONE", ""))
                audio.writeframes(speak(words, speaker, rng).tobytes())
            tables["wav.scp"].append(f"{utt} {path}")
            tables["text"].append(" ".join([utt, *words]))
            tables["utt2spk"].append(f"{utt} {speaker.name}")
        tables["spk2utt"].append(" ".join([speaker.name, *ids]))
    for table, lines in tables.items():
        (folder / table).write_text("".join(f"{line}\n" for line in sorted(lines)), encoding="utf-8")


def bigram() -> str:
    """The sentence pattern as an ARPA model, with a tenth of each history's mass left for any word."""
    unigram = dict.fromkeys([*LEXICON, "</s>"], 1 / (len(LEXICON) + 1))
    follows = {"<s>": ["THE"], "THE": list(NOUNS), "IS": list(VERBS)}
    follows |= {word: ["IS", "</s>"] for word in NOUNS} | {word: ["THE"] for word in VERBS}
    follows |= {word: ["</s>"] for word in DIGITS}
    unigrams = [f"{math.log10(unigram['</s>']):.5f}\t</s>", "-99\t<s>\t-1"]
    unigrams += [f"{math.log10(unigram[word]):.5f}\t{word}\t-1" for word in LEXICON]
    bigrams = [
        f"{math.log10(0.9 / len(words) + 0.1 * unigram[word]):.5f}\t{history} {word}"
        for history, words in follows.items()
        for word in words
    ]
    head = ["\\data\\", f"ngram 1={len(unigrams)}", f"ngram 2={len(bigrams)}"]
    return "\n".join([*head, "", "\\1-grams:", *unigrams, "", "\\2-grams:", *bigrams, "", "\\end\\", ""])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="gets pool, adapt, test, train, commands_* and local")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--train-speakers", type=int, default=8, help="unimpaired, 25 utterances each")
    args = parser.parse_args()
    write_set(args.out, "adapt", range(1, 4), 20, True, args.seed)
    write_set(args.out, "test", range(1, 4), 25, True, args.seed)
    write_set(args.out, "pool", range(4, 12), 15, True, args.seed)
    write_set(args.out, "commands_tune", range(12, 16), 20, False, args.seed)
    write_set(args.out, "commands_test", range(14, 18), 20, False, args.seed)  # two are new
    write_set(args.out, "train", range(20, 20 + args.train_speakers), 25, False, args.seed)
    (args.out / "local").mkdir(exist_ok=True)
    lexicon = "".join(f"{word} {' '.join(phones)}\n" for word, phones in sorted(LEXICON.items()))
    (args.out / "local" / "lexicon.txt").write_text(lexicon, encoding="utf-8")
    (args.out / "local" / "lm.arpa").write_text(bigram(), encoding="utf-8")


if __name__ == "__main__":
    main()
