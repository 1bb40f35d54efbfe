"""A small Vosk model of SYNTHETIC speech, shaped like ``vosk-model-small-en-us``, and speakers for it.

As there, the network takes raw MFCCs and i-vectors, ``HCLr.fst`` is a lookahead FST of left biphones,
``Gr.fst`` is a back-off trigram of the type ``ngram``, words are in lower case, and there is neither a
``phones.txt`` nor a tree. It is made from the demo's Vosk folder without kaldi-ec, so that a mistake in our
readers cannot hide behind the same mistake in our writers.

The demo's network was trained with online CMVN. Here the i-vector estimates the speaker's mean cepstra and
a fixed first layer subtracts them, so a decoder that gets i-vectors wrong gets words wrong.
"""

import importlib.util
import json
import shutil
import struct
import subprocess
import sys
import wave
from dataclasses import replace
from pathlib import Path

import kaldi_native_fbank
import numpy as np
from scipy.cluster.vq import kmeans2

from demo_fixtures import DEMO, VOSK

RATE = 8000
FEATURE_DIM = 20
IVECTOR_DIM = 12
GAUSSIANS = 16
PRIOR_OFFSET = 100.0
UNKNOWN = "[unk]"
# The impaired speaker says the first of each pair as the second, nine times in ten.
SUBSTITUTIONS = {
    **{"K": "T", "G": "D", "S": "T", "SH": "T", "R": "W", "L": "W", "F": "P", "B": "M"},
    **{"AE": "AA", "IY": "UW", "EY": "OW"},
}
# Both speakers are this much quieter than the network's training speech, which only the i-vector tells it.
GAIN = 0.03


def _load_synthesizer():
    spec = importlib.util.spec_from_file_location("synthesize", DEMO / "local" / "synthesize.py")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


synthesize = _load_synthesizer()


# Speech


def clear_speaker(number=100):
    return synthesize.make_speaker(number, False, np.random.default_rng(number))


def impaired_speaker(number=101):
    return replace(clear_speaker(number), substitutions=SUBSTITUTIONS)


def write_wav(path, samples):
    with wave.open(str(path), "wb") as audio:
        audio.setparams((1, 2, RATE, 0, "NONE", ""))
        audio.writeframes(samples.astype("<i2").tobytes())


def write_folder(out, data, part):
    """That slice of a data dir's utterances, as ``0.wav`` with ``0.txt`` and so on."""
    out.mkdir(parents=True, exist_ok=True)
    text = read_words(data / "text")
    for number, (utt, samples) in enumerate(list(read_samples(data).items())[part]):
        write_wav(out / f"{number}.wav", samples)
        (out / f"{number}.txt").write_text(" ".join(text[utt]))
    return out


def write_speech(out, speaker, count, seed, gain=GAIN):
    """A data dir of ``count`` sentences such as "the cat is taking the hat"."""
    rng = np.random.default_rng(seed)
    (out / "wav").mkdir(parents=True)
    tables = {"wav.scp": [], "text": [], "utt2spk": []}
    for index, words in enumerate(synthesize.sentences(count, rng)):
        utt = f"{speaker.name}-{seed}-{index:03d}"
        path = out / "wav" / f"{utt}.wav"
        samples = gain * synthesize.speak(words, speaker, rng)
        write_wav(path, samples)
        tables["wav.scp"].append(f"{utt} {path}\n")
        tables["text"].append(f"{utt} {' '.join(words).lower()}\n")
        tables["utt2spk"].append(f"{utt} {speaker.name}\n")
    for name, lines in tables.items():
        (out / name).write_text("".join(lines))
    return out


def read_words(path):
    """A Kaldi ``text`` file, as each utterance's words."""
    return {utt: words for utt, *words in map(str.split, path.read_text().splitlines())}


def read_samples(data):
    """Each utterance's 16-bit samples."""
    found = {}
    for line in (data / "wav.scp").read_text().splitlines():
        utt, path = line.split(maxsplit=1)
        with wave.open(path) as audio:
            found[utt] = np.frombuffer(audio.readframes(audio.getnframes()), "<i2")
    return found


def edit_distance(reference, hypothesis):
    row = list(range(len(hypothesis) + 1))
    for word in reference:
        above = row
        row = [above[0] + 1]
        for at, other in enumerate(hypothesis):
            row.append(min(above[at] + (word != other), above[at + 1] + 1, row[at] + 1))
    return row[-1]


def wer(references, hypotheses):
    """In percent. Both give each utterance's words."""
    errors = sum(edit_distance(words, hypotheses[utt]) for utt, words in references.items())
    return 100 * errors / sum(map(len, references.values()))


def vosk_words(model, data, phrases=None):
    """Each utterance's words according to the ``vosk`` package."""
    command = [sys.executable, Path(__file__).with_name("run_vosk.py"), model, data / "wav.scp"]
    if phrases:
        command.append(json.dumps(phrases))
    found = json.loads(subprocess.check_output(command))
    return {utt: [each["word"] for each in words] for utt, words in found.items()}


# Kaldi's binary format


def _int(value):
    return struct.pack("<bi", 4, value)


def _vector(values, kind="F"):
    return f"{kind}V ".encode() + _int(len(values)) + _floats(values, kind)


def _matrix(values, kind="F"):
    return f"{kind}M ".encode() + _int(values.shape[0]) + _int(values.shape[1]) + _floats(values, kind)


def _symmetric(values):
    return b"DP " + _int(len(values)) + _floats(values[np.tril_indices(len(values))], "D")


def _floats(values, kind="F"):
    return np.asarray(values, {"F": "<f4", "D": "<f8"}[kind]).tobytes()


def _write_object(path, *parts):
    """Strings are tokens."""
    path.write_bytes(b"\0B" + b"".join(f"{p} ".encode() if isinstance(p, str) else p for p in parts))


# The acoustic model


def _mfcc(samples):
    options = kaldi_native_fbank.MfccOptions()
    options.frame_opts.samp_freq = RATE
    options.frame_opts.dither = 0
    options.mel_opts.num_bins = FEATURE_DIM
    options.num_ceps = FEATURE_DIM
    options.use_energy = False
    computer = kaldi_native_fbank.OnlineMfcc(options)
    computer.accept_waveform(RATE, samples.astype(np.float32))
    computer.input_finished()
    return np.array([computer.get_frame(at) for at in range(computer.num_frames_ready)], float)


def _training_features(voices=12, sentences=3):
    """A matrix for each of some unimpaired voices."""
    rng = np.random.default_rng(0)
    features = []
    for speaker in map(clear_speaker, range(voices)):
        takes = [synthesize.speak(words, speaker, rng) for words in synthesize.sentences(sentences, rng)]
        features.append(_mfcc(np.concatenate(takes)))
    return features


def _write_extractor(out, features):
    """Returns the features' mean, and the matrix that takes an i-vector to a speaker's offset from it."""
    frames = np.concatenate(features)
    mean = frames.mean(axis=0)
    spread = np.std([own.mean(axis=0) for own in features], axis=0)
    spread[0] = 20  # C0 moves with the recording level
    # The first entry of an i-vector only carries the Gaussians' means.
    offsets = np.diag(spread) @ np.eye(FEATURE_DIM, IVECTOR_DIM, 1)

    centred = np.concatenate([own - own.mean(axis=0) for own in features])
    scale = np.diag(1 / centred.std(axis=0))
    projected = centred @ scale
    means, nearest = kmeans2(projected, projected[:: len(projected) // GAUSSIANS][:GAUSSIANS], minit="matrix")
    weights = np.bincount(nearest) / len(nearest)
    precisions = np.array([1 / projected[nearest == index].var(axis=0) for index in range(GAUSSIANS)])
    constants = np.log(weights) + 0.5 * (np.log(precisions / (2 * np.pi)) - precisions * means**2).sum(axis=1)
    projections = np.tile(scale @ offsets, (GAUSSIANS, 1, 1))
    projections[:, :, 0] = (means + scale @ mean) / PRIOR_OFFSET

    out.mkdir()
    (out / "splice.conf").write_text("--left-context=3\n--right-context=3\n")
    (out / "online_cmvn.conf").write_text("# configuration file for apply-cmvn-online\n")
    smoothing = np.kron([0, 0, 0.1, 0.8, 0.1, 0, 0], scale)
    _write_object(out / "final.mat", _matrix(np.c_[smoothing, np.zeros(FEATURE_DIM)]))
    stats = np.array([[*frames.sum(axis=0), len(frames)], [*(frames**2).sum(axis=0), 0]])
    _write_object(out / "global_cmvn.stats", _matrix(stats, "D"))
    _write_object(
        out / "final.dubm",
        *("<DiagGMM> <GCONSTS>", _vector(constants)),
        *("<WEIGHTS>", _vector(weights)),
        *("<MEANS_INVVARS>", _matrix(means * precisions)),
        *("<INV_VARS>", _matrix(precisions)),
        "</DiagGMM>",
    )
    _write_object(
        out / "final.ie",
        *("<IvectorExtractor> <w>", _matrix(np.zeros((0, 0)), "D")),
        *("<w_vec>", _vector(weights, "D")),
        *("<M>", _int(GAUSSIANS), *(_matrix(each, "D") for each in projections)),
        *("<SigmaInv>", *(_symmetric(np.diag(each)) for each in precisions)),
        *("<IvectorOffset>", struct.pack("<bd", 8, PRIOR_OFFSET)),
        "</IvectorExtractor>",
    )
    return mean, offsets


def _write_network(path, mean, offsets):
    """The demo's, behind a layer that subtracts ``mean + offsets @ ivector`` from the features."""
    data = (VOSK / "am/final.mdl").read_bytes()
    old_nodes = b"component-node name=batchnorm0 component=batchnorm0 input=input\n"
    new_nodes = (
        f"input-node name=ivector dim={IVECTOR_DIM}\n"
        "component-node name=lda component=lda input=Append(input, ReplaceIndex(ivector, t, 0))\n"
        "component-node name=batchnorm0 component=batchnorm0 input=lda\n"
    )
    assert old_nodes in data
    head, tag, rest = data.replace(old_nodes, new_nodes.encode()).partition(b"<NumComponents> ")
    (count,) = struct.unpack_from("<xi", rest)
    layer = [
        b"<ComponentName> lda <FixedAffineComponent> <LinearParams> ",
        _matrix(np.c_[np.eye(FEATURE_DIM), -offsets]),
        b"<BiasParams> ",
        _vector(-mean),
        b"</FixedAffineComponent> ",
    ]
    path.write_bytes(b"".join([head, tag, _int(count + 1), *layer, rest[5:]]))


# The grammar


def _string(text):
    return struct.pack("<i", len(text)) + text.encode()


def _demo_labels():
    """The label of each word in ``HCLr.fst``, from the symbol table in the demo's ``Gr.fst``."""
    data = (VOSK / "graph/Gr.fst").read_bytes()
    at = data.index(_string("<eps>"))
    (count,) = struct.unpack_from("<q", data, at - 8)
    labels = {}
    for _ in range(count):
        (size,) = struct.unpack_from("<i", data, at)
        word, label = struct.unpack_from(f"<{size}sq", data, at + 4)
        labels[word.decode().lower().replace("<unk>", UNKNOWN)] = label
        at += size + 12
    return labels


def _ngram_counts(labels):
    """Trigram counts of 400 sentences and some digits. Label 0 stands for both ends of a sentence."""
    sentences = synthesize.sentences(400, np.random.default_rng(0))
    sentences += [[digit] for digit in synthesize.DIGITS] * 3
    counts = np.zeros((max(labels.values()) + 1,) * 3)
    for words in sentences:
        padded = [0, 0, *(labels[word.lower()] for word in words), 0]
        np.add.at(counts, (padded[:-2], padded[1:-1], padded[2:]), 1)
    return counts


def _interpolated(counts, lower, discount=0.9):
    """Absolute discounting. Returns the probabilities, and the back-off weight of each history."""
    totals = counts.sum(axis=-1, keepdims=True)
    own = np.maximum(counts - discount, 0) / np.maximum(totals, 1)
    back_off = 1 - own.sum(axis=-1)
    return own + back_off[..., None] * lower, back_off


def _ngram_states(labels, large):
    """Each history, latest word first, with its back-off weight, its next words and their probabilities."""
    trigram_counts = _ngram_counts(labels)
    bigram_counts = trigram_counts.sum(axis=0)
    words = np.array(sorted(label for word, label in labels.items() if word != "#0"))
    unigrams = np.zeros(len(bigram_counts))
    unigrams[words] = np.sqrt(bigram_counts.sum(axis=0)[words] + 0.01)
    unigrams /= unigrams.sum()
    bigrams, bigram_back_offs = _interpolated(bigram_counts, unigrams)
    trigrams, trigram_back_offs = _interpolated(trigram_counts, bigrams)

    def listed(counts):
        return words if large else np.flatnonzero(counts)

    states = {(): (1.0, words, unigrams)}
    for last in words:
        if len(following := listed(bigram_counts[last])):
            states[(last,)] = (bigram_back_offs[last], following, bigrams[last])
    for last in words[1:]:
        for first in words:
            if len(following := listed(trigram_counts[first, last])):
                states[last, first] = (trigram_back_offs[first, last], following, trigrams[first, last])
    return states


def _bitmap(bits):
    return np.packbits(np.pad(bits, (0, -len(bits) % 64)).astype("u1"), bitorder="little").tobytes()


def _unary(counts):
    return np.concatenate([[1] * count + [0] for count in counts])


def _write_grammar(path, large):
    """In the layout of OpenFst's ``NGramFst``: the tree of histories, breadth first, in unary code."""
    labels = _demo_labels()
    states = _ngram_states(labels, large)
    children = dict.fromkeys(states, 0)
    for history in filter(None, states):
        children[history[:-1]] += 1
    futures = [words[words > 0] for _, words, _ in states.values()]
    future_costs = [-np.log(chances[words[words > 0]]) for _, words, chances in states.values()]
    final_costs = [-np.log(chances[0]) for _, words, chances in states.values() if 0 in words]

    symbols = struct.pack("<i", 2125658996) + _string("words.txt")
    symbols += struct.pack("<qq", max(labels.values()) + 1, len(labels))
    symbols += b"".join(_string(word) + struct.pack("<q", label) for word, label in labels.items())
    demo = (VOSK / "graph/Gr.fst").read_bytes()
    header = demo[: demo.index(b"standard") + len("standard") + 16]  # up to the properties
    parts = [
        header + struct.pack("<3q", 1, len(states), 0),
        symbols * 2,
        struct.pack("<3q", len(states), sum(map(len, futures)), len(final_costs)),
        _bitmap(_unary([1, *children.values()])),
        _bitmap(_unary([0, *map(len, futures)])),
        _bitmap([0 in words for _, words, _ in states.values()]),
        np.array([*(history[-1] if history else -1 for history in states), 0], "<i4").tobytes(),
        np.concatenate(futures).astype("<i4").tobytes(),
        _floats([*(-np.log(back_off) for back_off, _, _ in states.values()), 0]),
        _floats(final_costs),
        _floats(np.concatenate([*future_costs, [0]])),
    ]
    path.write_bytes(b"".join(parts))


def build_model(out, large=False, ivector_scale=1.0):
    """Write the Vosk folder.

    Args:
        large: List every trigram. The language model is the same, and its FST has over 600,000 arcs.
        ivector_scale: Scales the network's weights on the i-vector. At 0 it ignores them.
    """
    shutil.copytree(VOSK, out, ignore=shutil.ignore_patterns("global_cmvn.stats"))
    mean, offsets = _write_extractor(out / "ivector", _training_features())
    _write_network(out / "am/final.mdl", mean, ivector_scale * offsets)
    _write_grammar(out / "graph/Gr.fst", large)
    return out
