"""The fold maker and the guard."""

import logging

import numpy as np
import pytest

import kaldi_ec
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.heldout.coverage import Transcript
from kaldi_ec.heldout.folds import Learners, Level, Splitter
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.profile import held_out
from kaldi_ec.scoring.significance import matched_pairs
from toy import LEXICON

GRAMMAR = list(LEXICON)[:10]


@pytest.fixture(scope="module")
def lang(toy, tmp_path_factory):
    """Ten equally likely commands."""
    home = tmp_path_factory.mktemp("commands")
    (home / "commands").write_text("\n".join(GRAMMAR), encoding="utf-8")
    kaldi_ec.make_grammar(home / "commands", toy.lang, home / "lang")
    return Lang(home / "lang")


def said(lang, prompts, repeats=1, speakers="ab"):
    return [
        Transcript(f"{name}-{turn}-{at}", name, lang.ids(prompt.split()))
        for name in speakers
        for turn in range(repeats)
        for at, prompt in enumerate(prompts)
    ]


def new_words(split):
    """The weighted share of held-out words that their learner lacks, counted afresh."""
    new = []
    for fold in split.folds:
        for _, (held, rest) in split.by_learner(fold):
            heard = {word for at in rest for word in split.items[at].words}
            new += [sum(word not in heard for word in split.items[at].words) for at in held]
    return split.weights @ new / (split.weights @ split.words)


@pytest.mark.parametrize("learners", Learners)
@pytest.mark.parametrize("seed", range(15))
def test_each_round_judges_every_utterance_once_by_a_learner_that_lacks_it(lang, learners, seed):
    rng = np.random.default_rng(seed)
    words = rng.choice([*LEXICON, "GNU"], rng.integers(1, 12), replace=False)
    prompts = [" ".join(rng.choice(words, rng.integers(0, 4))) for _ in range(rng.integers(1, 15))]
    items = said(lang, prompts, rng.integers(1, 4), "abcdefg"[: rng.integers(1, 8)])
    split = Splitter(lang).split(items, rng.integers(2, 6), learners)
    np.testing.assert_allclose(np.bincount(split.rows, split.weights), np.ones(len(items)))
    for each in split.rounds:
        assert sorted(np.concatenate([fold.held for fold in each.folds])) == list(range(len(items)))
        for held, rest in each.folds:
            assert not set(held) & set(rest)
            if each.level > Level.UTTERANCE:
                assert not {items[at].words for at in held} & {items[at].words for at in rest}
            if split.learners is Learners.NEW_SPEAKERS:
                assert not {items[at].speaker for at in held} & {items[at].speaker for at in rest}
    for held, rest in split.row_folds:
        assert not set(split.rows[held]) & set(split.rows[rest])
    assert Guard(split).p_value(split.words, split.words) == 1


@pytest.mark.parametrize("learners", Learners)
@pytest.mark.parametrize("spoken", [3, 5, 8, 10])
def test_as_many_held_out_words_are_new_as_will_be_in_use(lang, learners, spoken):
    split = Splitter(lang).split(said(lang, GRAMMAR[:spoken], 5), 5, learners)
    assert new_words(split) == pytest.approx(1 - spoken / 10) == pytest.approx(split.coverage.gap)


def test_whole_words_are_held_out_when_prompts_never_repeat(lang):
    prompts = [f"{a} {b}" for a in GRAMMAR[:6] for b in GRAMMAR[:6]]
    split = Splitter(lang).split(said(lang, prompts, speakers="a"), 5)
    assert split.rounds[-1].level == Level.WORD and new_words(split) == pytest.approx(0.4)


def test_speakers_who_learn_apart_do_not_cover_each_others_words(lang):
    items = said(lang, GRAMMAR[:5], 3, "a") + said(lang, GRAMMAR[5:], 3, "b")
    gaps = [
        Splitter(lang).split(items, 5, each).coverage.gap for each in (Learners.SHARED, Learners.EACH_SPEAKER)
    ]
    assert gaps == pytest.approx([0, 0.5])


@pytest.mark.parametrize("learners", Learners)
def test_an_impostor_is_never_judged_by_a_learner_that_met_it(lang, learners):
    items = said(lang, [*GRAMMAR, "SEAT", "GNU", "EMU"], 3)
    for held, rest in Splitter(lang).split(items, 5, learners).folds:
        shared = {items[at].words for at in held} & {items[at].words for at in rest}
        assert shared <= {lang.ids([word]) for word in GRAMMAR}


def test_the_user_is_told_which_words_and_phones_are_missing(lang, caplog):
    splitter = Splitter(lang)
    record = splitter.report(splitter.split(said(lang, GRAMMAR[:8]), 5).coverage)
    assert record == {"covered": 0.8, "unspoken_words": ["SEA", "SHE"], "unspoken_phones": ["S", "SH"]}
    assert caplog.records[0].levelno == logging.WARNING and "(SEA, SHE) and the phones S SH" in caplog.text
    assert splitter.report(splitter.split(said(lang, GRAMMAR), 5).coverage) == {"covered": 1.0}


@pytest.mark.parametrize("seed", range(5))
def test_with_every_word_covered_the_guard_is_the_matched_pairs_test(lang, seed):
    guard = Guard(Splitter(lang).split(said(lang, GRAMMAR, 3), 5))
    before, after = np.random.default_rng(seed).poisson([[1.0], [0.7]], (2, 60))
    assert guard.p_value(before, after) == pytest.approx(matched_pairs(before, after))


def test_the_guard_wants_more_than_a_lucky_utterance(lang):
    guard, before = Guard(Splitter(lang).split(said(lang, GRAMMAR, 5, "a"), 5)), np.array([1] * 10 + [0] * 40)
    assert not guard.accepts(before, np.r_[0, before[1:]]) and not guard.accepts(before, before[::-1] * 2)
    assert guard.accepts(before, np.r_[[0] * 4, before[4:]])


@pytest.mark.parametrize(
    ("spoken", "mends_new_words", "accepted"), [(5, False, False), (5, True, True), (9, False, True)]
)
def test_a_gain_on_the_spoken_words_alone_counts_only_if_few_are_unspoken(
    lang, spoken, mends_new_words, accepted
):
    split = Splitter(lang).split(said(lang, GRAMMAR[:spoken], 20), 5)
    before = np.array([int(split.items[at].utt.split("-")[1]) < 5 for at in split.rows], int)
    assert Guard(split).accepts(before, before * (split.round_of == 1) * (not mends_new_words)) == accepted


def test_a_change_that_does_nothing_seldom_passes(lang):
    rng, guard = np.random.default_rng(0), Guard(Splitter(lang).split(said(lang, GRAMMAR, 5), 5))
    assert 0.05 < np.mean([guard.accepts(*rng.poisson(0.5, (2, 100))) for _ in range(1000)]) < 0.14


@pytest.mark.parametrize(
    ("is_large_pool", "mended", "is_kept"), [(False, 4, False), (True, 4, True), (True, 2, False)]
)
def test_only_a_large_pool_hands_on_a_gain_that_may_be_chance(
    lang, monkeypatch, is_large_pool, mended, is_kept
):
    """The step spoils three utterances and mends some others. Sentences stand in for the lattices."""
    monkeypatch.setattr(held_out, "best_words", lambda words, lm_weight: words)
    split = Splitter(lang).split(said(lang, GRAMMAR, 4), 4, Learners.EACH_SPEAKER)
    rows = [held_out.Row(split.items[at], 0, None) for at in split.rows]
    right = [tuple(row.utterance.words) for row in rows]
    before = [()] * mended + right[mended:]
    after = right[:-3] + [()] * 3
    decodes = held_out.HeldOutDecodes(split, rows, before, 10, before, is_large_pool=is_large_pool)
    verdict, decodes = decodes.tried("step", after, "")
    assert verdict == is_kept
    assert decodes.words == (after if is_kept else before)
