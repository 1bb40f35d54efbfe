"""Training, tuning and decoding from end to end."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import kaldi_ec
from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.correct.confusion_dir import load_model, save_model
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice_archive import Lattices, LatticeWriter
from kaldi_ec.formats.text import read_table
from kaldi_ec.optimize.genetic import genetic_search, roulette
from kaldi_ec.optimize.space import Block
from kaldi_ec.optimize.tabu import tabu_search
from kaldi_ec.search.minimum_risk import edit_distances, promote
from kaldi_ec.search.paths import best_path, nbest
from oracles import all_paths, random_lattice
from toy import HABITS, lang_of, strings_data, wer, write_data

STORED = Path(__file__).parent / "fixtures" / "confusion_model_v1"


def settings(model):
    return yaml.safe_load((model / "model.yaml").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "wfst"},
        {"method": "wfst", "smoothing": "base", "direction": "intended"},
        {"method": "wfst", "smoothing": "si"},
        {"method": "metamodel"},
        {"method": "extended"},
    ],
    ids=str,
)
def test_every_method_learns_the_speakers(toy, tmp_path, options):
    kaldi_ec.train(toy.adapt, toy.lang, toy.adapt / "phones", tmp_path / "model", prior=toy.prior, **options)
    before = wer(toy, toy.prior, tmp_path / "before", unsupervised=False)
    # SI smoothing never lets go of the pool, or of a diagonal that these speakers do not have.
    share = 0.7 if options.get("smoothing") == "si" else 0.5
    assert before > 25 and wer(toy, tmp_path / "model", tmp_path / "after") <= share * before


def test_nmf_takes_a_speakers_habits_from_like_speakers_in_a_stored_prior(toy, tmp_path):
    habits = {f"{name}-like{n}": habit for name, habit in HABITS.items() for n in range(3)}
    pool, few = write_data(tmp_path / "pool", habits, 12, 3), write_data(tmp_path / "few", HABITS, 8, 4)
    kaldi_ec.train_prior(pool, toy.lang, pool / "phones", tmp_path / "prior")
    options = {"prior": tmp_path / "prior", "method": "metamodel", "smoothing": "nmf"}
    kaldi_ec.train(few, toy.lang, few / "phones", tmp_path / "model", **options)
    before = wer(toy, toy.prior, tmp_path / "before", unsupervised=False)
    assert wer(toy, tmp_path / "model", tmp_path / "after") < 0.7 * before


def test_the_command_says_what_it_picked_and_what_gain_to_expect(toy, cli, tmp_path):
    said = cli("train", toy.adapt, toy.lang, toy.adapt / "phones", tmp_path / "model").stderr
    assert "Picked" in said and "suggests WER" in said
    assert said.count("INFO") == (tmp_path / "model/log/train.log").read_text().count("INFO")


def test_another_alphabet_is_learned(toy, tmp_path):
    ipa = {"K": "k", "T": "t", "P": "p", "SH": "ʃ", "IY": "iː", "EY": "eɪ", "AE": "æ", "OW": "oʊ", "G": "ɡ"}
    for data in (toy.adapt, toy.test):
        rows = read_table(data / "phones").items()
        lines = (" ".join([utt, *(ipa.get(p, p.lower()) for p in phones)]) for utt, phones in rows)
        (tmp_path / data.name).write_text("\n".join(lines) + " ǃ" * (data == toy.test), encoding="utf-8")
    kaldi_ec.train(toy.adapt, toy.lang, tmp_path / "adapt", tmp_path / "model")
    kaldi_ec.decode(tmp_path / "model", toy.test, toy.lang, tmp_path / "test", tmp_path / "out")
    assert kaldi_ec.score(toy.test / "text", tmp_path / "out")[0].wer < 15


@pytest.mark.parametrize("model", ["model", "prior"])
def test_jobs_change_nothing_and_transcripts_are_not_read(toy, tmp_path, model):
    blind = tmp_path / "data"
    shutil.copytree(toy.test, blind)
    (blind / "text").write_bytes(b"\xff\0")
    for nj in (1, 3):
        kaldi_ec.decode(getattr(toy, model), blind, toy.lang, blind / "phones", tmp_path / str(nj), nj=nj)
    assert (tmp_path / "1/text").read_bytes() == (tmp_path / "3/text").read_bytes()
    one, three = Lattices(tmp_path / "1"), Lattices(tmp_path / "3")
    assert all(np.array_equal(one[utt].graph, three[utt].graph) for utt in one)
    assert np.mean([len(nbest(x, x.costs(12), 5)) for x in one.values()]) > 2


def test_many_speakers_are_shared_between_jobs(toy, tmp_path):
    data = write_data(tmp_path / "data", {f"s{n}": {} for n in range(9)}, 2, 6)
    for nj in (1, 2):
        kaldi_ec.decode(toy.prior, data, toy.lang, data / "phones", tmp_path / str(nj), nj=nj)
    assert (tmp_path / "1/text").read_bytes() == (tmp_path / "2/text").read_bytes()
    assert [len(Lattices(tmp_path / f"2/lat.{job}.gz")) for job in (1, 2)] == [10, 8]


def test_untranscribed_speech_teaches_a_habit(toy, tmp_path):
    data = write_data(tmp_path / "data", {"new": {"IY": "OW", "EY": "IY"}}, 80, 5)
    for flag in (False, True):
        kaldi_ec.decode(toy.prior, data, toy.lang, data / "phones", tmp_path / str(flag), unsupervised=flag)
    plain, adapted = kaldi_ec.score(data / "text", tmp_path / "False", tmp_path / "True")
    assert adapted.wer < plain.wer


def test_one_utterance_and_a_pool_of_one_give_usable_models(toy, tmp_path):
    data = write_data(tmp_path / "one", {"spk1": HABITS["spk1"]}, 1, 7)
    kaldi_ec.train_prior(data, toy.lang, data / "phones", tmp_path / "prior")
    for index, options in enumerate([{}, {"method": "extended", "smoothing": "nmf"}]):
        model = tmp_path / str(index)
        kaldi_ec.train(data, toy.lang, data / "phones", model, prior=tmp_path / "prior", **options)
        assert "nan" not in (model / "counts.tsv").read_text() + (model / "model.yaml").read_text()
        assert wer(toy, model, tmp_path / "out") < 70


def test_a_model_of_format_1_still_opens_whole(toy, tmp_path):
    model = load_model(STORED, Vocabulary(Lang(toy.lang)))
    save_model(model, tmp_path)
    for name in ("counts.tsv", "pool_counts.tsv"):
        assert sorted((tmp_path / name).read_text().splitlines()) == sorted(
            (STORED / name).read_text().splitlines()
        )
    assert settings(tmp_path) == settings(STORED)
    assert wer(toy, STORED, tmp_path / "out") < 15


def test_an_edited_count_changes_the_model(toy, tmp_path):
    edited = shutil.copytree(toy.model, tmp_path / "model")
    with open(edited / "counts.tsv", "a") as table:
        table.write("spk1 heard # G OW S 50\n")
    chances = []
    for path in (toy.model, edited):
        model = load_model(path, Vocabulary(Lang(toy.lang)))
        cell = (model.inventory.recognised_ids["S"], model.inventory.unit_ids["#", "G", "OW"])
        chances.append(np.exp(-model.transducer("spk1").substitute[cell]))
    assert chances[0] < 0.05 and chances[1] > 0.5


@pytest.fixture(scope="module")
def combined(spoken):
    """These speakers do better without their first pass, so the combination has to be asked for."""
    exp = spoken.exp
    kaldi_ec.decode(
        exp / "model",
        spoken.test,
        spoken.lang,
        exp / "phones_test",
        exp / "ec",
        first_pass=exp / "decode_test",
        keep_alignments=True,
    )
    return exp / "ec"


def test_combining_corrects_and_keeps_alignments_and_acoustic_costs(spoken, combined):
    before, after = kaldi_ec.score(spoken.test / "text", spoken.exp / "decode_test", combined)
    assert after.wer < before.wer
    old, text, words = (
        Lattices(spoken.exp / "decode_test"),
        read_table(combined / "text"),
        Lang(spoken.lang).words,
    )
    scales = []
    for utt, new in Lattices(combined).items():
        paths = {tuple(old[utt].words(p)): p for p in nbest(old[utt], old[utt].costs(12), 2000)}
        best = best_path(new, new.costs(12))
        assert [words[word] for word in new.words(best)] == text[utt]
        same = paths[tuple(new.words(best))]
        assert new.alignment(best).tolist() == old[utt].alignment(same).tolist()
        scales.append(new.acoustic[best].sum() / old[utt].acoustic[same].sum())
    assert np.ptp(scales) < 1e-4  # one scale moves the tuned LM weight into the range that scoring sweeps


def test_a_first_pass_that_lacks_the_right_words_is_dropped(spoken, combined, tmp_path):
    exp = spoken.exp
    kaldi_ec.decode(
        exp / "model",
        spoken.test,
        spoken.lang,
        exp / "phones_test",
        tmp_path / "out",
        first_pass=exp / "decode_test",
    )
    both, chosen = kaldi_ec.score(spoken.test, combined, tmp_path / "out")
    assert chosen.wer < 0.7 * both.wer


def test_useless_phones_leave_the_first_pass_as_it_is(spoken, tmp_path):
    exp, rng = spoken.exp, np.random.default_rng(0)
    utts = [*read_table(spoken.adapt / "text"), *read_table(spoken.test / "text")]
    (tmp_path / "noise").write_text(
        "".join(f"{utt} {' '.join(rng.choice(['x', 'y'], 30))}\n" for utt in utts)
    )
    few = tmp_path / "few"
    few.mkdir()
    for name in ("text", "utt2spk"):
        (few / name).write_text("".join((spoken.adapt / name).read_text().splitlines(True)[:2]))
    kaldi_ec.train(
        few,
        spoken.lang,
        tmp_path / "noise",
        tmp_path / "model",
        first_pass=exp / "decode_adapt",
        lm_weight=12,
    )
    kaldi_ec.decode(
        tmp_path / "model",
        spoken.test,
        spoken.lang,
        tmp_path / "noise",
        tmp_path / "out",
        first_pass=exp / "decode_test",
    )
    assert read_table(tmp_path / "out/text") == read_table(exp / "decode_test/text")


def test_phones_are_found_in_the_alignments_when_labels_are_not_phone_ids(spoken, tmp_path):
    from dataclasses import replace

    exp = spoken.exp
    with LatticeWriter(tmp_path / "lat.1.gz") as writer:
        for utt, lattice in Lattices(exp / "phones_test").items():
            writer.write(
                utt,
                replace(lattice, label=np.where(lattice.label > 0, lattice.label + 500, 0).astype(np.int32)),
            )
    for name, phones in (("plain", exp / "phones_test"), ("shifted", tmp_path / "lat.1.gz")):
        kaldi_ec.decode(
            exp / "model", spoken.test, spoken.lang, phones, tmp_path / name, am=exp / "final.mdl"
        )
    assert read_table(tmp_path / "plain/text") == read_table(tmp_path / "shifted/text")


def test_posterior_counts_spread_over_more_confusions(spoken, tmp_path):
    for counts in ("best-path", "posteriors"):
        options = {"counts": counts, "method": "context", "realign": False}
        kaldi_ec.train(spoken.adapt, spoken.lang, spoken.exp / "phones_adapt", tmp_path / counts, **options)
    best, spread = (
        (tmp_path / name / "counts.tsv").read_text().count("\n") for name in ("best-path", "posteriors")
    )
    assert spread > best


def test_kaldis_scoring_and_launcher_work_on_our_stage(spoken, combined, kaldi, tmp_path):
    exp = spoken.exp
    shutil.copytree(spoken.test, tmp_path / "test")
    steps = Path(__file__).parents[1] / "steps_ec"
    kaldi(
        f"{steps}/decode.sh --nj 2 --cmd run.pl --first-pass {exp}/decode_test "
        f"--keep-alignments true {exp}/model test {spoken.lang} {exp}/phones_test out"
    )
    assert (tmp_path / "out/text").read_bytes() == (combined / "text").read_bytes()
    kaldi(f"steps/score_kaldi.sh test {spoken.lang} out")
    line = kaldi("grep WER out/wer_12_0.0").strip()
    assert line == str(kaldi_ec.score(spoken.test / "text", combined)[0].total)


@pytest.mark.parametrize("seed", range(20))
def test_promoting_a_path_changes_no_other(seed):
    lattice = random_lattice(np.random.default_rng(seed))
    paths = nbest(lattice, lattice.costs(12), 1000)
    result = promote(lattice, paths[-1], [7, 12, 17])
    for weight in (7, 10, 17):
        best = best_path(result, result.costs(weight))
        assert result.acoustic[best].sum() == pytest.approx(lattice.acoustic[paths[-1]].sum())
    others = sorted(result.costs(12)[path].sum() for path in all_paths(result))[1:]
    assert others == pytest.approx([lattice.costs(12)[path].sum() for path in paths[:-1]])


def test_edit_distances_are_kaldialigns():
    import kaldialign

    rng = np.random.default_rng(0)
    strings = [rng.integers(3, size=rng.integers(1, 7)).tolist() for _ in range(25)]
    table = edit_distances(np.cumsum([0, *map(len, strings)]), np.concatenate(strings), 25)
    assert table.tolist() == [[kaldialign.edit_distance(a, b)["total"] for b in strings] for a in strings]


@pytest.mark.parametrize("search", [genetic_search, tabu_search])
def test_searches_climb_and_repeat_with_any_number_of_threads(search):
    target, blocks = np.array([3.0, 7, 1, 9, 4]), [Block(0, 5, 0, 10, 2, 1.5, is_integer=True)]
    runs = [
        search(
            np.zeros(5),
            blocks,
            lambda genes: 60 - np.abs(genes - target).sum(),
            generations=40,
            threads=threads,
        )
        for threads in (1, 3)
    ]
    assert runs[0].history == runs[1].history and runs[0].fitness >= 57
    assert [best for best, _ in runs[0].history] == sorted(best for best, _ in runs[0].history)


def test_the_roulette_wheel_is_proportional():
    drawn = roulette(np.array([1.0, 3, 6]), 20_000, np.random.default_rng(0))
    assert np.bincount(drawn) / 20_000 == pytest.approx([0.1, 0.3, 0.6], abs=0.015)


@pytest.mark.parametrize("search", ["ga", "tabu"])
def test_tuning_mends_bad_weights(toy, tmp_path, search):
    shutil.copytree(toy.model, tmp_path / "bad")
    content = settings(toy.model)
    content["adapted"]["alone"] |= {"scale": 0.25, "word_penalty": 1.0}
    (tmp_path / "bad/model.yaml").write_text(yaml.safe_dump(content))
    kaldi_ec.tune(
        tmp_path / "bad", toy.adapt, toy.lang, toy.adapt / "phones", tmp_path / "tuned", search=search
    )
    assert wer(toy, tmp_path / "tuned", tmp_path / "a") < wer(toy, tmp_path / "bad", tmp_path / "b") / 2
    assert (
        (tmp_path / "tuned/tuning.tsv").read_text().startswith("speaker\tgeneration\tbest\tmean\nweights\t0")
    )


def test_the_guard_refuses_what_only_overfits_and_accepts_what_holds(toy, tmp_path):
    arguments = (toy.adapt, toy.lang, toy.adapt / "phones")
    kaldi_ec.train(*arguments, tmp_path / "model", method="extended")
    kaldi_ec.tune(tmp_path / "model", *arguments, tmp_path / "same", generations=3)
    assert (tmp_path / "same/counts.tsv").read_text() == (tmp_path / "model/counts.tsv").read_text()
    content = settings(tmp_path / "model")
    content["adapted"]["alone"] |= {"scale": 0.1, "word_penalty": 1.0}
    (tmp_path / "model/model.yaml").write_text(yaml.safe_dump(content))
    kaldi_ec.tune(tmp_path / "model", *arguments, tmp_path / "tuned", search="tabu", generations=8)
    assert any(verdict["accepted"] for verdict in settings(tmp_path / "tuned")["held_out"]["tuning"].values())
    assert wer(toy, tmp_path / "tuned", tmp_path / "a") < wer(toy, tmp_path / "model", tmp_path / "b")


def test_fitness_is_measured_on_utterances_that_were_not_counted(tmp_path):
    # Each phone is heard in a way of its own and said once, so only counting an utterance gets it right.
    phones = ["P", "T", "K", "B", "D", "G", "S", "F", "M"]
    lang = lang_of(tmp_path, {f"W{phone}": phone for phone in phones})
    data = strings_data(tmp_path / "data", [(f"W{a}", b) for a, b in zip(phones, phones[1:] + phones[:1])])
    kaldi_ec.train(data, lang, data / "phones", tmp_path / "model", method="extended", smoothing="base")
    kaldi_ec.decode(tmp_path / "model", data, lang, data / "phones", tmp_path / "out", unsupervised=False)
    kaldi_ec.tune(tmp_path / "model", data, lang, data / "phones", tmp_path / "tuned", generations=1)
    start = float((tmp_path / "tuned/tuning.tsv").read_text().splitlines()[1].split()[2])
    assert start < 100 - kaldi_ec.score(data / "text", tmp_path / "out")[0].wer - 30


def test_four_utterances_prove_nothing_and_unchecked_keeps_the_search(toy, cli, tmp_path):
    data = write_data(tmp_path / "data", {"spk1": HABITS["spk1"]}, 4, 5)
    arguments = (data, toy.lang, data / "phones")
    kaldi_ec.train(*arguments, tmp_path / "model", method="extended")
    assert "--unchecked true" in cli("tune", tmp_path / "model", *arguments, tmp_path / "same").stderr
    cli("tune", "--unchecked", "true", tmp_path / "model", *arguments, tmp_path / "kept")
    assert ["scale" in settings(tmp_path / name)["speakers"]["spk1"] for name in ("same", "kept")] == [0, 1]


def test_the_grammar_scale_gene_counts_with_a_first_pass(spoken, tmp_path):
    arguments = (spoken.adapt, spoken.lang, spoken.exp / "phones_adapt")
    first_pass = {"first_pass": spoken.exp / "decode_adapt"}
    kaldi_ec.train(*arguments, tmp_path / "model", method="extended", realign=False, **first_pass)
    content = settings(tmp_path / "model")
    content["adapted"] |= {"first_pass": {"scale": 0.0}, "prefer_alone": False}
    (tmp_path / "model/model.yaml").write_text(yaml.safe_dump(content))
    search = {"generations": 1, "unchecked": True}
    kaldi_ec.tune(tmp_path / "model", *arguments, tmp_path / "tuned", **search, **first_pass)
    rates = []
    for name in ("model", "tuned"):
        test = (spoken.test, spoken.lang, spoken.exp / "phones_test", out := tmp_path / f"{name}_out")
        kaldi_ec.decode(tmp_path / name, *test, first_pass=spoken.exp / "decode_test")
        rates.append(kaldi_ec.score(spoken.test, out)[0].wer)
    scales = {each["first_pass_scale"] for each in settings(tmp_path / "tuned")["speakers"].values()}
    assert len(scales) > 1 and rates[1] < rates[0]
