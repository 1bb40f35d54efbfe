"""Features, scoring, search, alignment and fMLLR, against Kaldi's answers and OpenFst."""

import shutil
import wave

import kaldifst
import numpy as np
import pytest
from scipy.signal import resample_poly

from demo_fixtures import (
    AM,
    ANSWERS,
    DEMO,
    FIXTURES,
    LANG,
    answers_data,
    answers_graph,
    kaldi_matrices,
    synthetic_speech,
)
from kaldi_ec import KaldiEcError
from kaldi_ec.am.fmllr import FmllrStats, PdfPosteriors
from kaldi_ec.am.likelihoods import GaussianScorer
from kaldi_ec.data.features import Features
from kaldi_ec.formats.alignments import read_alignments
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.fst import Fst, from_kaldifst, read_fst, to_kaldifst, write_fst
from kaldi_ec.formats.lattice_archive import Lattices
from kaldi_ec.formats.matrices import read_archive, write_archive
from kaldi_ec.formats.text import read_table
from kaldi_ec.jobs.launcher import split_speakers
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.scoring.wer import count_errors, sum_errors
from kaldi_ec.search import viterbi
from kaldi_ec.search.paths import distances, nbest
from kaldi_ec.search.viterbi import Beams, Viterbi
from kaldi_ec.stages.align import align
from kaldi_ec.stages.make_graph import make_graph
from kaldi_ec.stages.recognize import recognize

STEPS = DEMO.parents[2] / "steps_ec"


@pytest.fixture
def run(tmp_path):
    """The arguments of a recognition, all copies that a test may spoil."""
    return {
        "graph": answers_graph(tmp_path / "graph"),
        "am": shutil.copytree(AM, tmp_path / "am"),
        "data": answers_data(tmp_path / "data"),
        "out": tmp_path / "am" / "decode",
    }


def test_the_synthesiser_still_makes_what_the_fixtures_came_from(tmp_path_factory):
    speech = synthetic_speech(tmp_path_factory)
    for name in ("lexicon.txt", "lm.arpa"):
        assert (speech / "local" / name).read_text() == (FIXTURES / name).read_text()
    name = "synth01-test-000.wav"
    now, then = (np.fromfile(folder / "wav" / name, "<i2") for folder in (speech / "test", ANSWERS))
    np.testing.assert_allclose(now, then, atol=1)


def test_features_and_likelihoods_from_audio_are_kaldis(run):
    features, theirs = (
        Features(read_data_dir(run["data"]), ModelDir(AM)),
        kaldi_matrices(ANSWERS / "feats.ark"),
    )
    for utt, expected in theirs.items():
        np.testing.assert_allclose(features[utt], expected, atol=2e-3)
    ((utt, expected),) = kaldi_matrices(ANSWERS / "loglikes.ark").items()
    np.testing.assert_allclose(GaussianScorer(ModelDir(AM).model.mixtures)(theirs[utt]), expected, rtol=1e-5)


def test_lda_fmllr_features_and_likelihoods_match_golden(packs, monkeypatch):
    monkeypatch.chdir(packs / "ocean")
    ((utt, expected),) = kaldi_matrices(packs / "golden" / "fmllr_feats.ark").items()
    am = ModelDir("exp/tri3")
    features = Features(read_data_dir("data/dev"), am, "exp/tri3/decode_dev")[utt]
    np.testing.assert_allclose(features, expected, atol=1e-4)
    likes = kaldi_matrices(packs / "golden" / "loglikes.ark")[utt]
    np.testing.assert_allclose(GaussianScorer(am.model.mixtures)(features), likes, rtol=1e-4)


def test_feature_options_and_segments_match_kaldis(kaldi, run):
    am, data = run["am"], run["data"]
    (am / "cmvn_opts").write_text("--norm-vars=true\n")
    (am / "delta_opts").write_text("--delta-window=3\n")
    with open(am / "mfcc.conf", "a") as config:
        config.write(
            "--use-energy=true # a comment\n--snip-edges=false\n--high-freq=-200\n--num-mel-bins=20\n"
        )
    (data / "segments").write_text("a synth01-test-000 0.1 0.9\nb synth01-test-001 0.5 1.5\n")
    (data / "utt2spk").write_text("a s\nb s\n")
    kaldi(
        "extract-segments scp:data/wav.scp data/segments ark:- | "
        "compute-mfcc-feats --config=am/mfcc.conf ark:- ark:raw; "
        "compute-cmvn-stats --spk2utt='ark:echo s a b|' ark:raw ark:- | "
        "apply-cmvn --norm-vars=true --utt2spk=ark:data/utt2spk ark:- ark:raw ark:- | "
        "add-deltas --delta-window=3 ark:- ark:feats"
    )
    features = Features(read_data_dir(data), ModelDir(am))
    for utt, expected in kaldi_matrices(data.parent / "feats").items():
        np.testing.assert_allclose(features[utt], expected, atol=2e-3)


def test_the_search_finds_openfsts_best_cost():
    rng = np.random.default_rng(0)
    reached = 0
    for _ in range(150):
        arcs = [
            (s, rng.integers(7), rng.integers(1, 4), rng.integers(3), rng.random()) for s in [*range(7)] * 2
        ]
        arcs += [
            (s, rng.integers(s + 1, 7), 0, rng.integers(3), rng.normal()) for s in rng.integers(6, size=5)
        ]
        graph, scores = Fst.from_arcs(arcs, {6: 0.3, 2: 1.0}), rng.normal(size=(6, 3)).astype(np.float32)
        frames = [(t, t + 1, c + 1, c + 1, -0.5 * scores[t, c]) for t in range(6) for c in range(3)]
        both = kaldifst.compose(
            to_kaldifst(Fst.from_arcs(frames, {6: 0})), to_kaldifst(graph.sorted_by("ilabel"))
        )
        lattice, complete = Viterbi(graph, np.array([0, 0, 1, 2])).search(scores, Beams(1e3, 1.0, 1000, 0.5))
        assert complete == bool(both.num_states)
        if complete:
            reached += 1
            # Not only the best path: every path within the lattice beam must be there.
            found = from_kaldifst(kaldifst.shortest_path(both, n=5))
            expected = sorted(path_costs(found, found.start))
            expected = [cost for cost in expected if cost < expected[0] + 0.99]
            costs = lattice.costs(2.0)
            assert [costs[p].sum() for p in nbest(lattice, costs, len(expected))] == pytest.approx(
                expected, abs=1e-3
            )
    assert reached > 100


def path_costs(fst, state):
    arcs = fst.arcs[fst.first[state] : fst.first[state + 1]]
    ending = [fst.final[state]] * bool(np.isfinite(fst.final[state]))
    return ending + [arc["weight"] + rest for arc in arcs for rest in path_costs(fst, arc["dst"])]


@pytest.mark.parametrize("size", [1e2, 1e5, 1e9, np.inf, np.nan])
def test_wild_scores_give_a_whole_path_or_none(size):
    rng = np.random.default_rng(0)
    arcs = [(s, s + step, 1 + s % 3, 0, 0.7) for s in range(30) for step in (0, 1)]
    search = Viterbi(Fst.from_arcs(arcs, {30: 0}), np.array([0, 0, 1, 2]))
    lattice, complete = search.search((size * rng.normal(size=(200, 3))).astype(np.float32), Beams(9, 1e-3))
    assert complete == np.isfinite(size) == bool(len(lattice))
    assert not complete or len(lattice.alignment(nbest(lattice, lattice.costs(12), 1)[0])) == 200


def sentences(lattice, beam):
    costs = lattice.costs(12)
    return {tuple(lattice.words(path)): costs[path].sum() for path in nbest(lattice, costs, 1000, beam)}


def test_lattices_are_kaldis(cli, run):
    cli("recognize", *run.values())
    assert read_table(run["out"] / "text") == read_table(ANSWERS / "text")
    ours, theirs = Lattices(run["out"]), Lattices(ANSWERS)
    for utt in theirs:
        assert sentences(ours[utt], 5.5) == pytest.approx(sentences(theirs[utt], 5.5), abs=0.02)
        assert np.array_equal(
            *(lat.alignment(nbest(lat, lat.costs(12), 1)[0]) for lat in (ours[utt], theirs[utt]))
        )


def test_max_active_prunes(run):
    am, scores = ModelDir(AM), kaldi_matrices(ANSWERS / "loglikes.ark").popitem()[1].copy()
    search = Viterbi(read_fst(ANSWERS / "HCLG.fst"), am.model.transitions.pdf)
    wide, narrow = (search.search(scores, Beams(50, 50, most))[0] for most in (1000, 20))
    assert narrow.num_states < 20 * len(scores) < wide.num_states
    assert distances(narrow, narrow.costs(12))[1, 0] >= distances(wide, wide.costs(12))[1, 0] - 1e-3


def test_jobs_do_not_change_the_result_even_with_dither(run, tmp_path):
    (run["am"] / "mfcc.conf").write_text("--use-energy=false\n--sample-frequency=8000\n")
    recognize(**run)
    recognize(**run | {"out": tmp_path / "two"}, nj=2)
    one, two = Lattices(run["out"]), Lattices(tmp_path / "two")
    assert list(one) == list(two) and all(np.array_equal(one[utt].acoustic, two[utt].acoustic) for utt in one)


def test_alignments_are_kaldis(cli, run, tmp_path):
    text = run["data"] / "text"
    text.write_text("".join(f"{u} {' '.join(w).capitalize()}.\n" for u, w in read_table(text).items()))
    cli("align", run["data"], LANG, AM, tmp_path / "ali")
    ours, theirs = dict(read_alignments(tmp_path / "ali")), dict(read_alignments(ANSWERS))
    assert list(ours) == list(theirs) and all(np.array_equal(ours[utt], theirs[utt]) for utt in theirs)
    assert (tmp_path / "ali" / "final.mdl").read_bytes() == (AM / "final.mdl").read_bytes()


def test_fmllr_is_kaldis():
    model, features = ModelDir(AM).model, kaldi_matrices(ANSWERS / "feats.ark")
    stats = FmllrStats(model.mixtures)
    for utt, tids in read_alignments(ANSWERS):
        occupied = PdfPosteriors(np.arange(len(tids)), model.transitions.pdf[tids], np.ones(len(tids)))
        stats.add(features[utt], occupied, model.mixtures, features[utt])
    np.testing.assert_allclose(stats.estimate(), kaldi_matrices(ANSWERS / "trans.1")["synth01"], atol=0.02)
    np.testing.assert_allclose(FmllrStats(model.mixtures).estimate(), np.eye(39, 40), atol=1e-4)


def test_a_speaker_adapted_model_needs_transforms_and_can_make_them(run, tmp_path):
    shutil.copy(AM / "final.mdl", run["am"] / "final.alimdl")
    with pytest.raises(KaldiEcError, match=r"speaker-adapted.*--transform-dir.*--fmllr"):
        recognize(**run)
    recognize(**run | {"out": tmp_path / "plain"}, model=run["am"] / "final.alimdl")
    recognize(**run, fmllr=True)
    recognize(**run | {"out": tmp_path / "again"}, transform_dir=run["out"])
    assert (tmp_path / "again" / "lat.1.gz").read_bytes() == (run["out"] / "lat.1.gz").read_bytes()
    plain, adapted = (Lattices(path)["synth01-test-000"] for path in (tmp_path / "plain", run["out"]))
    assert min(sentences(adapted, 1).values()) < min(sentences(plain, 1).values()) - 10
    align(data=run["data"], lang=LANG, am=run["am"], out_ali=tmp_path / "ali", fmllr=True)
    assert [key for key, _ in read_archive(tmp_path / "ali" / "trans.1")] == ["synth01"]


def test_the_phone_decode_hears_unimpaired_speech(tmp_path_factory, tmp_path):
    data = synthetic_speech(tmp_path_factory) / "train"
    make_graph(lang=LANG, am=AM, graph=tmp_path / "graph", phone_bigram=ANSWERS / "data")
    recognize(graph=tmp_path / "graph", am=AM, data=data, out=tmp_path / "phones")
    lexicon, heard = read_table(FIXTURES / "lexicon.txt"), read_table(tmp_path / "phones" / "text")
    errors = sum_errors(
        count_errors([p for word in words for p in lexicon[word]], [p[:-2] for p in heard[utt] if p != "SIL"])
        for utt, words in read_table(data / "text").items()
    )
    assert errors.wer < 15


def test_the_scripts_work_with_kaldis_tools(kaldi, run):
    kaldi(
        f"'{STEPS}/make_graph.sh' '{LANG}' am am/graph; "
        f"'{STEPS}/recognize.sh' --nj 2 --cmd run.pl --beam 13 am/graph am data am/decode; "
        f"'{STEPS}/align.sh' --fmllr true data '{LANG}' am ali; "
        "ali-to-phones ali/final.mdl 'ark:gzip -dc ali/ali.1.gz|' ark:/dev/null; "
        "copy-feats ark:ali/trans.1 ark:t"
    )
    words = "ark,t:- | int2sym.pl -f 2- am/graph/words.txt"
    from_our_lattices = kaldi(
        "gzip -dc am/decode/lat.*.gz | lattice-align-words am/graph/phones/word_boundary.int am/final.mdl "
        f"ark:- ark:- | lattice-best-path --lm-scale=12 ark:- {words}"
    )
    from_our_graph = kaldi(
        "gmm-latgen-faster --acoustic-scale=0.083333 am/final.mdl am/graph/HCLG.fst "
        f"'ark:{ANSWERS}/feats.ark' ark:/dev/null {words}"
    )
    assert from_our_lattices.split() == from_our_graph.split() == (ANSWERS / "text").read_text().split()


def test_speakers_are_split_as_kaldi_splits_them(kaldi, tmp_path):
    rng = np.random.default_rng(3)
    for nj in (2, 3, 5, 7, 9):
        rows = [f"s{s}-{u:02d} s{s}\n" for s in range(9) for u in range(rng.integers(1, 30))]
        (tmp_path / "utt2spk").write_text("".join(rows))
        kaldi(f"split_scp.pl --utt2spk=utt2spk utt2spk part{{1..{nj}}}")
        theirs = [list(read_table(tmp_path / f"part{job}")) for job in range(1, nj + 1)]
        assert split_speakers(read_data_dir(tmp_path), nj) == theirs


def write_wav(path, rate, samples):
    with wave.open(str(path), "wb") as audio:
        audio.setparams((1, 2, rate, 0, "NONE", ""))
        audio.writeframes(bytes(2 * samples))
    return path


def test_empty_short_and_missing_audio_is_counted_and_keeps_its_line(run, tmp_path, caplog):
    with open(run["data"] / "wav.scp", "a") as table, open(run["data"] / "utt2spk", "a") as speakers:
        table.write(f"x {write_wav(tmp_path / 'x', 8000, 10)}\ny {write_wav(tmp_path / 'y', 8000, 200)}\n")
        speakers.write("x x\ny y\nz z\n")
    recognize(**run, fmllr=True)
    assert list(read_table(run["out"] / "text"))[3:] == ["x", "y", "z"]
    assert "2 utterances have no lattice" in caplog.text and "1 utterances did not reach" in caplog.text
    with open(run["data"] / "text", "a") as text:
        text.write("x THE\ny THE GNU\n")
    align(data=run["data"], lang=LANG, am=AM, out_ali=tmp_path / "ali")
    assert "3 utterances could not be aligned" in caplog.text and "not in the lexicon (GNU)" in caplog.text


def relabel(run, change):
    graph = read_fst(ANSWERS / "HCLG.fst")
    graph.arcs["ilabel"] = change(graph.arcs["ilabel"])
    write_fst(run["graph"] / "HCLG.fst", graph)


def epsilon_cycle(run):
    arcs = [(0, 1, 0, 0, -1), (1, 0, 0, 0, -1), (1, 2, 2, 0, 0)]
    write_fst(run["graph"] / "HCLG.fst", Fst.from_arcs(arcs, {2: 0}))


def narrow_features(run):
    write_archive(run["data"] / "ark", [("u", np.ones((9, 12)))])
    (run["data"] / "feats.scp").write_text(f"synth01-test-000 {run['data']}/ark:2\n")


def wrong_rate(run):
    (run["data"] / "wav.scp").write_text(f"synth01-test-000 {write_wav(run['data'] / 'w', 16000, 8000)}\n")


def transforms(run, key, dim):
    write_archive(run["data"] / "trans.1", [(key, np.eye(dim, dim + 1))])
    run["transform_dir"] = run["data"]


def write(part, name, text):
    return lambda run: (run[part] / name).write_text(text)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (write("graph", "num_pdfs", "7\n"), "HCLG.fst: does not fit.*7 pdfs.*make-graph"),
        (lambda run: relabel(run, lambda tid: tid * 9), "HCLG.fst: does not fit.*transition-ids up to"),
        (lambda run: relabel(run, lambda tid: np.maximum(tid - 2, 0)), "HCLG.fst: does not fit.*labels"),
        (epsilon_cycle, "HCLG.fst: has a cycle"),
        (write("graph", "words.txt", "<eps> 0\n"), "HCLG.fst: word .* is not in"),
        (wrong_rate, "wav.scp:1: .*16000 Hz.*8000 Hz.*Resample"),
        (narrow_features, "feats.scp: .*dimension 12.*needs 39"),
        (write("am", "mfcc.conf", "--sample-frequency=8000\n--num-ceps=10"), "mfcc.conf: .*dimension 10"),
        (write("am", "mfcc.conf", "--high-freq=9000"), "mfcc.conf: .*out of range"),
        (write("am", "mfcc.conf", "\n--pitch=1"), "mfcc.conf:2: cannot apply"),
        (lambda run: (run["am"] / "mfcc.conf").unlink(), "--mfcc-config"),
        (lambda run: transforms(run, "other", 39), "no transform in trans.* for synth01"),
        (lambda run: transforms(run, "synth01", 13), "trans.1: .*13 by 14"),
        (lambda run: run.update(beam=float("nan")), "--beam"),
    ],
)
def test_bad_input_says_what_to_do(run, spoil, message):
    spoil(run)
    with pytest.raises(KaldiEcError, match=message):
        recognize(**run)
    assert not run["out"].exists()


def test_resampling_can_be_allowed(run):
    lines = []
    for utt, (path,) in read_table(run["data"] / "wav.scp").items():
        fast = write_wav(run["data"] / utt, 16000, 0)
        with wave.open(str(fast), "wb") as audio:
            audio.setparams((1, 2, 16000, 0, "NONE", ""))
            audio.writeframes(
                resample_poly(np.fromfile(path, "<i2")[22:] / 1.0, 2, 1).astype("<i2").tobytes()
            )
        lines.append(f"{utt} {fast}\n")
    (run["data"] / "wav.scp").write_text("".join(lines))
    (run["am"] / "mfcc.conf").write_text((AM / "mfcc.conf").read_text() + "--allow-downsample=true\n")
    features = Features(read_data_dir(run["data"]), ModelDir(run["am"]))
    for utt, expected in kaldi_matrices(ANSWERS / "feats.ark").items():
        assert np.corrcoef(features[utt].ravel(), expected.ravel())[0, 1] > 0.99


def test_an_utterance_beyond_the_memory_limit_is_refused(run, monkeypatch):
    monkeypatch.setattr(viterbi, "MAX_TOKENS", 1)
    monkeypatch.setattr(viterbi, "_workspace", viterbi._Workspace())
    with pytest.raises(KaldiEcError, match=r"too long.*segments"):
        recognize(**run, beam=100)
