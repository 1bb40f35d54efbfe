"""The core on arrays, with an acoustic model that is not Gaussian."""

from types import SimpleNamespace

import numpy as np
import pytest

from demo_fixtures import AM, ANSWERS, LANG, kaldi_matrices
from kaldi_ec.decoder.aligner import Aligner
from kaldi_ec.decoder.decoder import Decoder
from kaldi_ec.formats.alignments import read_alignments
from kaldi_ec.formats.fst import read_fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_table
from kaldi_ec.frontend.pipeline import FrontEnd, cmvn_stats
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.search.paths import best_path
from kaldi_ec.search.viterbi import Beams

((UTT, LIKES),) = kaldi_matrices(ANSWERS / "loglikes.ark").items()


class Lookup:
    """Its features are Kaldi's log-likelihoods, backwards and with every frame repeated."""

    def __init__(self, subsampling):
        self.transitions, self.subsampling = ModelDir(AM).model.transitions, subsampling
        self.dim = self.num_pdfs = LIKES.shape[1]
        self.features = LIKES[:, ::-1].repeat(subsampling, axis=0)

    def scorer(self, pdfs=None):
        return SimpleNamespace(
            column=np.arange(self.dim)[::-1], columns=lambda rows: rows[:: self.subsampling].copy()
        )


@pytest.mark.parametrize("subsampling", [1, 3])
def test_any_acoustic_model_recognises_and_aligns_as_kaldi_does(subsampling):
    model, lang = Lookup(subsampling), Lang(LANG)
    lattice, complete = Decoder(read_fst(ANSWERS / "HCLG.fst"), model).decode(UTT, model.features, Beams())
    words = [lang.words[word] for word in lattice.words(best_path(lattice, lattice.costs(12)))]
    assert complete and words == read_table(ANSWERS / "text")[UTT]
    path = Aligner(lang, ModelDir(AM).hmms, model)(
        UTT, model.features, lang.ids(read_table(ANSWERS / "data/text")[UTT])
    )
    assert np.mean(path.tids == dict(read_alignments(ANSWERS))[UTT]) > 0.95


def test_the_front_end_makes_kaldis_features_from_arrays():
    raw = kaldi_matrices(ANSWERS / "mfcc.ark")
    stats = sum(map(cmvn_stats, raw.values()))
    for utt, expected in kaldi_matrices(ANSWERS / "feats.ark").items():
        np.testing.assert_allclose(FrontEnd()(raw[utt], stats), expected, atol=1e-3)
