"""New sentences from a speaker's own phones. The speech is SYNTHETIC."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from demo_fixtures import CHAIN, LANG
from kaldi_ec.adapt.nnet import splicing
from kaldi_ec.adapt.nnet.batches import num_frames, plain_batches, with_spliced
from kaldi_ec.adapt.nnet.criterion import Criterion
from kaldi_ec.adapt.nnet.splicing import PAUSE, Segment, SegmentStore, Voice
from kaldi_ec.data.cohort import read_cohort
from kaldi_ec.data.corpus import open_corpus
from kaldi_ec.data.features import Features
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.profile.pace import sped_up
from kaldi_ec.profile.source import ProfileSource
from published_model import clear_speaker, synthesize, write_speech


def recording(units, rng, words=()):
    """Two frames a unit, with two features and an i-vector of one."""
    utterance = Utterance("", alignable=words, features=rng.normal(size=(2 * len(units), 3)))
    return [Segment(unit, utterance, 2 * at, 2 * at + 2) for at, unit in enumerate(units)]


@pytest.mark.parametrize("seed", range(8))
def test_the_selected_segments_are_the_cheapest_of_all(seed, monkeypatch):
    monkeypatch.setattr(splicing, "_NOISE", 0.0)
    rng = np.random.default_rng(seed)
    recordings = [recording(rng.permutation(list("aabc")).tolist(), rng) for _ in range(3)]
    store = SegmentStore(recordings, 2)
    wanted = rng.choice(list("abc"), 4).tolist()
    places = [(own, at) for own in recordings for at in range(len(own))]

    def cost(path):
        total = 0.0
        for index, (own, at) in enumerate(path):
            total += ["", *(each.unit for each in own), ""][at] != ["", *wanted, ""][index]
            total += ["", *(each.unit for each in own), ""][at + 2] != ["", *wanted, ""][index + 2]
        for (first, end), (second, start) in itertools.pairwise(path):
            if first is not second or start != end + 1:
                step = first[0].utterance.features[2 * end + 1] - second[0].utterance.features[2 * start]
                total += splicing._JOIN_COST + np.hypot(*step[:2]) / store._usual_distance
        return total

    paths = itertools.product(*([(own, at) for own, at in places if own[at].unit == each] for each in wanted))
    chosen = store.select(wanted, rng)
    found = [next((own, at) for own, at in places if own[at] is each) for each in chosen]
    assert [each.unit for each in chosen] == wanted
    assert cost(found) == pytest.approx(min(map(cost, paths)))


def test_only_words_whose_units_were_recorded_are_said_and_the_speakers_own_are_among_them():
    rng = np.random.default_rng(0)
    recordings = [recording([PAUSE, "a", "b", PAUSE], rng, [1])]
    voice = Voice(recordings, 2, {1: "ab", 2: "ba", 3: "ac"}, {2: 0.1, 3: 0.9})
    said = [word for _ in range(100) for word in voice.sentence(rng).alignable]
    assert set(said) == {1, 2} and 0.2 < said.count(1) / len(said) < 0.4
    assert not Voice(recordings, 2, {3: "ac"}, {3: 1.0}).can_speak


@pytest.mark.parametrize("share", [0.25, 0.5])
def test_later_batches_have_their_share_of_spliced_frames_and_no_recording_is_favoured(share):
    rng = np.random.default_rng(0)
    recordings = [recording("ab" * rng.integers(1, 9), rng, [1]) for _ in range(30)]
    utterances = [own[0].utterance._replace(utt=str(at)) for at, own in enumerate(recordings)]
    batches = plain_batches(utterances, 8, rng)
    mixed = list(with_spliced(batches, share, lambda: {"": Voice(recordings, 2, {1: "ab"}, {})}, rng))
    assert len(mixed) == len(batches)
    assert all(each.utt for batch in mixed[: len(mixed) // 4] for each in batch)
    later = [each for batch in mixed[len(mixed) // 4 + 1 :] for each in batch]
    spliced = [each for each in later if not each.utt]
    assert num_frames(spliced) / num_frames(later) == pytest.approx(share, abs=0.02)
    counts = np.bincount([int(each.utt) for batch in mixed for each in batch if each.utt])
    assert np.ptp(counts) <= 1


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return ProfileSource(CHAIN, LANG, None, None, tmp_path_factory.mktemp("scratch"))


@pytest.fixture(scope="module")
def base(source):
    return source.read().base


@pytest.fixture
def speech(source, base, tmp_path):
    def of(speaker, count, seed):
        with open_corpus(write_speech(tmp_path / str(seed), speaker, count, seed, 1), source.am) as corpus:
            (own,) = read_cohort(corpus, base.lang, Features(corpus.data, source.am), 10**6).values()
        return base.with_features(own)

    return of


def test_segments_cover_a_recording_and_spell_its_transcript(base, speech):
    for each in speech(clear_speaker(), 3, seed=1):
        segments = base.adapter(None, [each]).criterion.splicer.segments(base.model, each)
        assert np.array_equal(np.concatenate([one.rows_of(each.features) for one in segments]), each.features)
        phones = [phone for word in each.reference for phone in synthesize.LEXICON[word]]
        halves = [f"{phone} {half}" for phone in phones for half in ("begins", "ends")]
        assert [one.unit for one in segments if one.unit != PAUSE] == halves


def test_the_recogniser_hears_words_that_were_never_recorded_in_spliced_speech(base, speech):
    recorded = sped_up(base, speech(replace(clear_speaker(), slowness=1.5), 8, seed=1), 1.5)
    (voice,) = base.adapter(None, recorded).criterion.splicer.voices(base.model, recorded).values()
    rng = np.random.default_rng(0)
    sentences = [voice.sentence(rng) for _ in range(20)]
    assert sum(len(each.recorded) for each in sentences) / num_frames(sentences) == pytest.approx(1.5, 0.03)
    said = [word for each in sentences for word in each.alignable]
    new = sorted(set(said) - {word for each in recorded for word in each.alignable})
    criterion = base.adapter(None, sentences).criterion
    wins = []
    for each in sentences:
        outputs = base.model.outputs(each.features)
        for word in set(each.alignable).intersection(new):
            rival = new[new.index(word) - 1]
            rival_loss = criterion([rival if one == word else one for one in each.alignable], outputs)
            wins.append(rival_loss is None or criterion(each.alignable, outputs)[0] < rival_loss[0])
    assert len(wins) > 10 and np.mean(wins) > 0.9


@pytest.mark.parametrize("is_complete", [False, True])
def test_a_network_trains_on_new_words_unless_all_were_recorded(base, speech, monkeypatch, is_complete):
    recorded = speech(clear_speaker(), 2, seed=1)
    said = {word for each in recorded for word in each.words}
    coverage = base.splitter.coverage([base.lang.words if is_complete else said])
    trained_on = set()
    criterion = Criterion.__call__

    def noting(self, words, outputs):
        trained_on.update(words)
        return criterion(self, words, outputs)

    monkeypatch.setattr(Criterion, "__call__", noting)
    adapter = base.adapter(None, recorded)
    adapter.adapted(base.model, recorded, adapter.recipes(base.model, recorded, coverage)[-1])
    assert trained_on == said if is_complete else trained_on > said
