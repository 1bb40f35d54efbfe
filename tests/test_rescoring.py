"""Rescoring with a Vosk folder's ``rescore/``. The judges are enumeration, Kaldi and Vosk."""

import importlib.util
import itertools
import math
import pickle
import shutil
import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile

import kaldi_ec
from demo_fixtures import VOSK, part_of, synthetic_speech
from kaldi_ec import KaldiEcError
from kaldi_ec.formats.const_arpa import read_const_arpa
from kaldi_ec.formats.fst import Fst, read_fst, write_fst
from kaldi_ec.formats.lattice import empty_lattice, linear_lattice, make_lattice
from kaldi_ec.formats.lattice_archive import Lattices, LatticeWriter
from kaldi_ec.formats.text import read_map
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.models.vosk.folder import VoskDir
from kaldi_ec.models.vosk.rescoring import LmRescorer
from kaldi_ec.search.determinize import determinize
from kaldi_ec.search.paths import distances
from kaldi_ec.search.rescoring import rescore
from oracles import all_paths, best_by_words, random_lattice
from test_model_files import damaged
from test_vosk import errors, heard, words_of

# A language model here is what an ARPA file holds: n-gram -> (log10 probability, log10 back-off weight).
WORDS = (1, 2, 3, 4)
UNK, BOS, EOS, BACK_OFF = 5, 6, 7, 8


def order_of(lm):
    return max(map(len, lm))


def random_lm(rng, order, words=WORDS, is_tidy=True):
    """A tidy one has every suffix of its n-grams, and back-off weights only for histories in use."""
    ngrams = {(word,) for word in (*words, BOS, EOS)}
    for size in range(2, order + 1):
        histories = sorted(each for each in ngrams if len(each) == size - 1 and each[-1] != EOS)
        for history, word in itertools.product(histories, (*words, EOS)):
            ngram = (*history, word)
            if rng.random() < 0.7 and (not is_tidy or (ngram[1:] in ngrams and UNK not in history)):
                ngrams.add(ngram)
    in_use = {ngram[:-1] for ngram in ngrams}
    lm = {}
    for ngram in sorted(ngrams):
        backs_off = ngram in in_use or (not is_tidy and len(ngram) < order and rng.random() < 0.5)
        lm[ngram] = (rng.integers(-2000, -100) / 1000, rng.integers(-999, 300) / 1000 if backs_off else 0.0)
    return lm


def arpa_text(lm):
    sections = [[ngram for ngram in lm if len(ngram) == size + 1] for size in range(order_of(lm))]
    lines = ["\\data\\", *(f"ngram {size}={len(own)}" for size, own in enumerate(sections, 1))]
    for size, own in enumerate(sections, 1):
        lines += ["", f"\\{size}-grams:"]
        for ngram in own:
            probability, back_off = lm[ngram]
            lines.append(
                f"{probability}\t{' '.join(map(str, ngram))}" + (f"\t{back_off}" if back_off else "")
            )
    return "\n".join([*lines, "", "\\end\\", ""])


def carpa_bytes(lm, bos=BOS, eos=EOS, is_old=False, max_distance=2**30 - 1):
    """Nodes further than ``max_distance`` from their parents go through the overflow table."""

    def bits(log10):
        return int(np.float32(float(np.float32(log10)) * math.log(10)).view(np.int32))

    children = {ngram: [] for ngram in lm}
    for ngram in sorted(lm):
        if len(ngram) > 1:
            children[ngram[:-1]].append(ngram)
    nodes = [ngram for ngram in sorted(lm) if len(ngram) == 1 or children[ngram] or lm[ngram][1]]
    position = dict(zip(nodes, itertools.accumulate((3 + 2 * len(children[n]) for n in nodes), initial=0)))
    cells, overflow = [], []
    for node in nodes:
        cells += [*map(bits, lm[node]), len(children[node])]
        for child in children[node]:
            if child not in position:
                link = bits(lm[child][0]) & ~1
            elif position[child] - position[node] <= max_distance:
                link = 2 * (position[child] - position[node]) + 1
            else:
                link = -(2 * len(overflow) + 1)
                overflow.append(position[child] + 1)
            cells += [child[-1], link]
    unigrams = [position.get((word,), -1) + 1 for word in range(max(lm)[0] + 1)]

    def sized(code, *numbers):
        return b"".join(struct.pack(f"<b{code}", struct.calcsize(code), number) for number in numbers)

    def section(name, size_code, code, numbers):
        if is_old:
            return sized("i", len(numbers)) + sized(code, *numbers)
        body = sized(size_code, len(numbers)) + struct.pack(f"<{len(numbers)}{code}", *numbers)
        return b"<%s> %s</%s> " % (name, body, name)

    info = sized("i", bos, eos, UNK if bos == BOS and (UNK,) in lm else -1, order_of(lm))
    body = section(b"LmStates", "q", "i", cells)
    body += section(b"LmUnigram", "i", "q", unigrams) + section(b"LmOverflow", "i", "q", overflow)
    if is_old:
        return b"\0B" + info + body
    return b"\0B<ConstArpaLm> <LmInfo> " + info + b"</LmInfo> " + body + b"</ConstArpaLm> "


def grammar_of(lm):
    """``G.fst``, with a state for each history and ``#0`` on the input side of back-off arcs."""
    histories = dict.fromkeys([(BOS,), (), *(n for n in lm if len(n) < order_of(lm) and n[-1] != EOS)])
    state = {history: index for index, history in enumerate(histories)}

    def longest(words):
        return next(state[words[at:]] for at in range(len(words) + 1) if words[at:] in state)

    arcs = [(state[h], longest(h[1:]), BACK_OFF, 0, -lm[h][1] * math.log(10)) for h in state if h]
    finals = {}
    for ngram, (probability, _) in lm.items():
        if ngram[-1] == EOS:
            finals[state[ngram[:-1]]] = -probability * math.log(10)
        elif ngram[-1] != BOS:
            arcs.append(
                (state[ngram[:-1]], longest(ngram), ngram[-1], ngram[-1], -probability * math.log(10))
            )
    return Fst.from_arcs(arcs, finals).sorted_by("ilabel")


def arpa_cost(lm, words):
    def log10(history, word):
        if (*history, word) in lm:
            return lm[(*history, word)][0]
        return lm.get(history, (0, 0))[1] + log10(history[1:], word) if history else -math.inf

    sentence = (BOS, *(word if (word,) in lm else UNK for word in words), EOS)
    return -math.log(10) * sum(log10(sentence[:at], sentence[at]) for at in range(1, len(sentence)))


def cheapest_cost(grammar, words):
    """Bellman-Ford over (words read, state)."""
    arcs = list(zip(grammar.src.tolist(), grammar.arcs.tolist()))
    costs = {grammar.start: 0.0}
    for word in (*words, None):
        for _ in range(5):
            for src, (_, label, weight, dst) in arcs:
                if not label and src in costs:
                    costs[dst] = min(costs.get(dst, math.inf), costs[src] + weight)
        if word is None:
            return min((cost + grammar.final[state] for state, cost in costs.items()), default=math.inf)
        after = {}
        for src, (_, label, weight, dst) in arcs:
            if label == word and src in costs:
                after[dst] = min(after.get(dst, math.inf), costs[src] + weight)
        costs = after


def rescorer_of(folder, grammar, carpa):
    """Gives ``folder`` a ``rescore/``."""
    for name in ("am", "rescore"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    write_fst(folder / "rescore/G.fst", grammar)
    (folder / "rescore/G.carpa").write_bytes(carpa)
    return LmRescorer.of(VoskDir(folder))


def listed(lattice, change=lambda words: 0.0):
    """Every path as (words, alignment, acoustic cost, graph cost), with ``change`` added to the last."""
    paths = (
        (
            lattice.words(path),
            lattice.alignment(path).tolist(),
            lattice.acoustic[path].sum(),
            lattice.graph[path].sum() + change(lattice.words(path)),
        )
        for path in all_paths(lattice)
    )
    return sorted(path for path in paths if math.isfinite(path[3]))


def assert_same_paths(found, wanted):
    assert [path[:3] for path in found] == [path[:3] for path in wanted]
    assert [path[3] for path in found] == pytest.approx([path[3] for path in wanted], abs=2e-3)


@pytest.mark.parametrize("seed", range(48))
def test_every_path_trades_its_cheapest_old_cost_for_its_arpa_cost(tmp_path, seed):
    rng = np.random.default_rng(seed)
    grammar = grammar_of(random_lm(rng, 1 + seed % 3))
    lm = random_lm(rng, 1 + seed % 4, (1, 2, 3, UNK) if seed % 5 == 0 else WORDS)
    carpa = carpa_bytes(lm, is_old=seed % 7 < 2, max_distance=10 if seed >= 24 else 2**30)
    lattice = random_lattice(rng, states=8, labels=4)
    assert_same_paths(
        listed(rescorer_of(tmp_path, grammar, carpa)(lattice)),
        listed(lattice, lambda words: arpa_cost(lm, words) - cheapest_cost(grammar, words)),
    )


def test_the_old_grammar_need_not_be_an_ngram(tmp_path):
    rng = np.random.default_rng(0)
    arcs = [(*rng.integers(6, size=2), 1, rng.integers(5), rng.uniform(0, 3)) for _ in range(60)]
    grammar, lm = Fst.from_arcs(arcs, {2: 1.0, 5: 0.5}), random_lm(rng, 3)
    lattice = random_lattice(rng, states=8, labels=4)
    assert_same_paths(
        listed(rescorer_of(tmp_path, grammar, carpa_bytes(lm))(lattice)),
        listed(lattice, lambda words: arpa_cost(lm, words) - cheapest_cost(grammar, words)),
    )


@pytest.mark.parametrize("lacking", ["old", "new"])
def test_a_path_with_a_word_that_a_model_lacks_is_dropped_unless_all_would_be(tmp_path, lacking):
    rng = np.random.default_rng(0)
    old, new = (random_lm(rng, 2, WORDS[:3] if side == lacking else WORDS) for side in ("old", "new"))
    rescorer = rescorer_of(tmp_path, grammar_of(old), carpa_bytes(new))
    choice = make_lattice([0, 0, 1], [1, 1, 2], [4, 2, 0], [0, 9, 0], [0, 0, 0], 2)
    assert [path[0] for path in listed(rescorer(choice))] == [[2]]
    for lattice in (linear_lattice([1, 4]), linear_lattice([10**6]), empty_lattice()):
        assert rescorer(lattice) is lattice


def test_a_limit_on_growth_is_kept_at_little_cost(tmp_path):
    rng = np.random.default_rng(0)
    rescorer = rescorer_of(tmp_path, grammar_of(random_lm(rng, 3)), carpa_bytes(random_lm(rng, 4)))
    models = read_fst(rescorer.old_path).sorted_by("olabel"), read_const_arpa(rescorer.new_path)
    src = np.repeat(np.arange(50), 4)
    sausage = make_lattice(src, src + 1, np.tile(WORDS, 50), *rng.uniform(0, 8, (2, 200)), 50)
    whole, small = (rescore(sausage, *models, 10, max_arcs) for max_arcs in (10**6, 1600))
    assert len(small) <= 1600 < len(whole) / 2
    best_costs = [distances(each, each.costs(10))[1, 0] for each in (whole, small)]
    assert 0 <= best_costs[1] - best_costs[0] < 2


def test_a_rescorer_loads_on_first_use_and_is_shared_by_threads_and_pickles(tmp_path):
    rng = np.random.default_rng(0)
    carpa = carpa_bytes(random_lm(rng, 3))
    rescorer = rescorer_of(tmp_path, grammar_of(random_lm(rng, 2)), b"")
    rescorer.new_path.write_bytes(carpa)
    lattices = [random_lattice(rng, labels=4) for _ in range(20)]
    with ThreadPoolExecutor(4) as pool:
        found = [listed(each) for each in pool.map(rescorer, lattices)]
    pickled = pickle.dumps(rescorer)
    assert len(pickled) < 400 + 2 * len(str(tmp_path))
    assert [listed(each) for each in map(pickle.loads(pickled), lattices)] == found


def test_both_files_are_needed_and_an_rnnlm_is_warned_of_once(tmp_path, caplog):
    (tmp_path / "rnnlm").mkdir()
    rescorer = rescorer_of(tmp_path, Fst.from_arcs([], {0: 0.0}), b"")
    assert LmRescorer.of(VoskDir(tmp_path)) and caplog.text.count("RNNLM") == 1
    rescorer.old_path.unlink()
    assert LmRescorer.of(VoskDir(tmp_path)) is None and LmRescorer.of(VoskDir(VOSK)) is None


@pytest.mark.parametrize("is_old", [False, True])
def test_a_cut_or_damaged_carpa_is_refused_by_name_or_gives_finite_costs(tmp_path, is_old):
    rng = np.random.default_rng(0)
    grammar, lattice = grammar_of(random_lm(rng, 2)), random_lattice(rng, states=40, labels=4)
    whole = carpa_bytes(random_lm(rng, 3), is_old=is_old, max_distance=20)
    for size in (0, 1, 2, 30, len(whole) // 2, len(whole) - 2):
        with pytest.raises(KaldiEcError, match=r"G\.carpa: not a (whole )?ConstArpaLm"):
            rescorer_of(tmp_path, grammar, whole[:size])(lattice)
    messages = []
    for _ in range(300):
        try:
            assert np.isfinite(rescorer_of(tmp_path, grammar, damaged(whole, rng))(lattice).graph).all()
        except KaldiEcError as error:
            messages.append(str(error))
    assert all(each.startswith(str(tmp_path / "rescore/G.carpa")) for each in messages)
    assert sum("n-grams are corrupt" in each for each in messages) > 10


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_kaldi_writes_the_same_carpa_and_rescores_to_the_same_costs(kaldi, tmp_path, order):
    rng = np.random.default_rng(order)
    has_unk = order % 2 == 0
    lm = random_lm(rng, order, (1, 2, 3, UNK) if has_unk else WORDS, is_tidy=False)
    rescorer = rescorer_of(tmp_path, grammar_of(random_lm(rng, 3, is_tidy=False)), carpa_bytes(lm))
    (tmp_path / "lm.arpa").write_text(arpa_text(lm))
    (tmp_path / "old.carpa").write_bytes(carpa_bytes(lm, is_old=True, max_distance=10))
    lattices = {f"u{i}": determinize(random_lattice(rng, states=9, labels=4), 1, np.inf) for i in range(20)}
    with LatticeWriter(tmp_path / "in.ark") as writer:
        for key, lattice in lattices.items():
            writer.write(key, lattice)
    symbols = f"--bos-symbol={BOS} --eos-symbol={EOS} --unk-symbol={UNK if has_unk else -1}"
    kaldi(f"arpa-to-const-arpa {symbols} lm.arpa new.carpa")
    assert (tmp_path / "new.carpa").read_bytes() == rescorer.new_path.read_bytes()
    acceptor = read_fst(rescorer.old_path)  # Vosk projects it on its outputs, and Kaldi's scripts do so too
    acceptor.arcs["ilabel"] = acceptor.arcs["olabel"]
    write_fst(tmp_path / "G.fst", acceptor)
    kaldi("lattice-lmrescore --lm-scale=-1 ark:in.ark G.fst ark:bare.ark")
    for style in ("new", "old"):
        kaldi(f"lattice-lmrescore-const-arpa ark:bare.ark {style}.carpa ark:{style}.ark")
        theirs = Lattices(tmp_path / f"{style}.ark")
        for key, lattice in lattices.items():
            found, wanted = best_by_words(rescorer(lattice), 1), best_by_words(theirs[key], 1)
            assert found.keys() == wanted.keys()
            for words, (graph, acoustic, alignment) in wanted.items():
                assert found[words] == (pytest.approx(graph, abs=0.01), pytest.approx(acoustic), alignment)


@pytest.fixture(scope="module")
def rescored_by_vosk(tmp_path_factory):
    """A Vosk folder whose new LM dislikes half of the words, recordings, and Vosk's words for them."""
    if not importlib.util.find_spec("vosk"):
        pytest.skip("vosk is not installed")
    home = tmp_path_factory.mktemp("rescore")
    data = part_of(synthetic_speech(tmp_path_factory) / "test", home / "data", 1)
    folder = shutil.copytree(VOSK, home / "vosk")
    config = folder / "conf/model.conf"  # with our lattice beam, so that both rescore much the same paths
    config.write_text(config.read_text().replace("--lattice-beam=4", "--lattice-beam=5"))
    grammar, words = read_vosk_fst(folder / "graph/Gr.fst")
    bos, eos = max(words) + 1, max(words) + 2
    lm = {(word,): (-3.0 if word % 2 and words[word] != "IS" else -1.5, 0.0) for word in words if word}
    lm |= {(bos,): (-99.0, -0.1), (eos,): (-1.0, 0.0), (bos, eos): (-9.0, 0.0)}
    rescorer_of(folder, grammar, carpa_bytes(lm, bos, eos))
    return folder, data, words_of(heard(folder, data))


def test_the_fixtures_new_lm_changes_what_vosk_hears(rescored_by_vosk):
    _, data, theirs = rescored_by_vosk
    assert errors(theirs, words_of(heard(VOSK, data))) >= 18


def test_a_recognizer_gives_the_words_of_vosk_after_rescoring(rescored_by_vosk, monkeypatch):
    # Its online CMVN is to start as Vosk's does, from the global statistics.
    monkeypatch.setattr("kaldi_ec.frontend.feature_pipeline.FeaturePipeline.primed", lambda self, _: self)
    folder, data, theirs = rescored_by_vosk
    recognizer = kaldi_ec.Recognizer(folder)
    ours = {
        utt: recognizer.transcribe(*soundfile.read(path, dtype="int16")).text.split()
        for utt, (_, path) in read_map(data / "wav.scp").items()
    }
    assert errors(theirs, ours) <= 9  # of 150 words; the first passes alone differ in 3
