import gzip

import numpy as np
import pytest

from kaldi_ec import KaldiEcError
from kaldi_ec.formats.lattice import empty_lattice, make_lattice
from kaldi_ec.formats.lattice_archive import Lattices, LatticeWriter
from kaldi_ec.formats.text import read_symbols, read_table
from kaldi_ec.formats.transitions import read_transition_model
from kaldi_ec.search.determinize import determinize
from kaldi_ec.search.paths import best_path, nbest, posteriors, prune
from oracles import all_paths, best_by_words, random_lattice


@pytest.mark.parametrize("name, binary", [("lat.1.gz", True), ("lat.1", True), ("lat.1.gz", False)])
def test_written_lattices_read_back(tmp_path, name, binary):
    rng = np.random.default_rng(0)
    lattices = {f"u{i}": random_lattice(rng) for i in range(30)} | {"none": empty_lattice()}
    with LatticeWriter(tmp_path / name, binary) as writer:
        for key, lattice in lattices.items():
            writer.write(key, lattice)
    read = Lattices(tmp_path)
    assert list(read) == list(lattices)
    for key, lattice in lattices.items():
        assert best_by_words(read[key], 10) == best_by_words(lattice, 10)


@pytest.mark.parametrize("seed", range(40))
def test_path_algorithms_agree_with_enumeration(seed):
    lattice = random_lattice(np.random.default_rng(seed))
    cost = lattice.costs(7)
    paths = all_paths(lattice)
    totals = np.array([cost[path].sum() for path in paths])
    assert [cost[p].sum() for p in nbest(lattice, cost, 12)] == pytest.approx(sorted(totals)[:12])
    mass = np.zeros(len(lattice))
    for path, total in zip(paths, totals):
        mass[path] += np.exp(-total) / np.exp(-totals).sum()
    assert posteriors(lattice, cost) == pytest.approx(mass)
    near = {arc for path, total in zip(paths, totals) if total <= totals.min() + 2.01 for arc in path}
    assert len(prune(lattice, cost, 2.01)) == len(near)


@pytest.mark.parametrize("seed", range(60))
def test_determinizing_keeps_the_best_path_of_each_word_sequence(seed):
    lattice = random_lattice(np.random.default_rng(seed), states=9, most_tids=1 + seed % 3)
    expected = best_by_words(lattice, 7)
    result = determinize(lattice, 7, np.inf)
    assert best_by_words(result, 7) == expected
    assert len(all_paths(result)) == len(expected)
    best = min(graph + acoustic / 7 for graph, acoustic, _ in expected.values())
    pruned = best_by_words(determinize(lattice, 7, 2.0), 7)
    assert all(pruned[w] == kept for w, kept in expected.items() if kept[0] + kept[1] / 7 < best + 1.99)


def test_a_state_limit_keeps_the_best_path():
    lattice = random_lattice(np.random.default_rng(1), states=200)
    small = determinize(lattice, 7, np.inf, max_states=5)
    assert small.words(best_path(small, small.costs(7))) == lattice.words(
        best_path(lattice, lattice.costs(7))
    )


def test_cycles_are_refused():
    with pytest.raises(ValueError, match="cycle"):
        make_lattice([0, 1, 1], [1, 0, 2], [1, 1, 0], [0] * 3, [0] * 3, 2)


def test_a_bad_text_line_is_named(tmp_path):
    (tmp_path / "lat.1").write_text("a \n0 1 5 1,2,\n1\n\nb \n0 1 5 1,2,\n1 two\n\n")
    with pytest.raises(KaldiEcError, match=r"lat\.1:7: .*of b"):
        Lattices(tmp_path)["b"]


def test_missing_cut_and_repeated_archives_are_named(tmp_path):
    with LatticeWriter(tmp_path / "lat.1.gz") as writer:
        writer.write("a", random_lattice(np.random.default_rng(0)))
    whole = (tmp_path / "lat.1.gz").read_bytes()
    (tmp_path / "num_jobs").write_text("2\n")
    with pytest.raises(KaldiEcError, match=r"lat\.2\.gz: no such file"):
        Lattices(tmp_path)
    for content, message in [
        (whole, "duplicate id a"),
        (whole[:-12], "cut short"),
        (gzip.compress(gzip.decompress(whole)[:-5]), "cut short"),
    ]:
        (tmp_path / "lat.2.gz").write_bytes(content)
        with pytest.raises(KaldiEcError, match=rf"lat\.2\.gz.*{message}"):
            Lattices(tmp_path)


@pytest.mark.parametrize("name", ["compact.txt", "plain.ark", "plain.txt"])
def test_kaldis_four_encodings_agree(packs, name):
    expected, found = Lattices(packs / "golden/compact.ark"), Lattices(packs / "golden" / name)
    assert list(found) == list(expected)
    for key in expected:
        a, b = expected[key], found[key]
        for x, y in zip(nbest(a, a.costs(20), 5), nbest(b, b.costs(20), 5), strict=True):
            assert a.words(x) == b.words(y)
            assert a.alignment(x).tolist() == b.alignment(y).tolist()
            assert a.costs(20)[x].sum() == pytest.approx(b.costs(20)[y].sum(), rel=1e-5)


def test_best_words_are_kaldis(packs):
    words = {i: w for w, i in read_symbols(packs / "ocean/data/lang/words.txt").items()}
    expected = read_table(packs / "golden/dev_best_lmwt20.txt")
    lattices = Lattices(packs / "ocean/exp/tri3/decode_dev")
    found = {u: [words[w] for w in x.words(best_path(x, x.costs(20)))] for u, x in lattices.items()}
    assert found == expected


def test_phone_times_are_kaldis(packs):
    model = read_transition_model(packs / "ocean/exp/tri3/final.mdl")
    found = [
        f"{key} 1 {start / 100:.3f} {frames / 100:.3f} {phone}"
        for key, x in Lattices(packs / "golden/compact.ark").items()
        for phone, start, frames in model.segments(x.alignment(best_path(x, x.costs(20))))
    ]
    assert found == (packs / "golden/best_phones.ctm").read_text().splitlines()


@pytest.mark.parametrize("binary", [True, False])
def test_kaldi_reads_what_we_write(kaldi, tmp_path, binary):
    rng = np.random.default_rng(0)
    lattices = {f"u{i}": random_lattice(rng) for i in range(20)}
    with LatticeWriter(tmp_path / "ours", binary) as writer:
        for key, lattice in lattices.items():
            writer.write(key, lattice)
    kaldi("lattice-copy --write-compact=false ark:ours ark:theirs")
    found = Lattices(tmp_path / "theirs")
    assert all(best_by_words(found[key], 10) == best_by_words(x, 10) for key, x in lattices.items())


def test_phones_from_alignments_are_those_of_lattice_to_phone_lattice(packs):
    model = read_transition_model(packs / "ocean/exp/tri3/final.mdl")
    words, phones = Lattices(packs / "golden/compact.ark"), Lattices(packs / "golden/phone_labels.ark")
    for key, expected in phones.items():
        ours = words[key].alignment(best_path(words[key], words[key].costs(20)))
        assert model.phone[ours[model.is_final[ours]]].tolist() == expected.words(
            best_path(expected, expected.costs(20))
        )
