"""Whom each speaker of a cohort leans on. A pool here is only the set of its members' names."""

import numpy as np
import pytest

from demo_fixtures import AM, CHAIN, LANG
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.heldout.coverage import grammar_shares
from kaldi_ec.jobs.executor import Executor
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.profile.pool_folds import learn_pool_folds


@pytest.mark.parametrize(
    ("am", "size", "leans"),
    [(CHAIN, 4, False), (CHAIN, 10, True), (AM, 4, True)],
    ids=["few with a network", "many with a network", "few with Gaussians"],
)
def test_a_network_leans_on_the_others_only_if_they_are_many(am, size, leans, tmp_path, monkeypatch):
    dirs = BaseDirs.given(am, LANG, None, tmp_path, None)
    base = dirs.base(dirs.graphs())
    monkeypatch.setattr(type(base), "pool_statistics", lambda _, utterances: utterances[0].speaker)
    monkeypatch.setattr(type(base), "learn_pool", lambda _, names: set(names))
    words = np.flatnonzero(grammar_shares(dirs.lang))
    rng = np.random.default_rng(0)
    cohort = {
        name: [Utterance(f"{name}-{at}", name, tuple(rng.choice(words, 5).tolist())) for at in range(40)]
        for name in map(str, range(size))
    }
    folds = learn_pool_folds(Executor(base), cohort)
    assert folds.whole == set(cohort)
    others = {name: set(folds.leans_on[name]) for name in cohort}
    assert all(name not in own and len(own) > size / 2 for name, own in others.items())
    assert folds.pools == (others if leans else {})
