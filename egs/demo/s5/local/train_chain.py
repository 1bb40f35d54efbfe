"""Trains the demo's small chain network from its random start, in place: train_chain.py DATA LANG AM"""

import sys
from dataclasses import replace

import numpy as np

from kaldi_ec.adapt.nnet.criterion import Criterion
from kaldi_ec.adapt.nnet.trainer import Schedule, fine_tune
from kaldi_ec.am.nnet3.layers import Affine
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.matrices import write_matrix
from kaldi_ec.frontend.online_cmvn import OnlineCmvn
from kaldi_ec.frontend.pipeline import cmvn_stats
from kaldi_ec.models.model_dir import ModelDir


def initialised(model: NnetModel, features: np.ndarray) -> NnetModel:
    """Set the batch norms from ``features``, and randomise the output layer, which Kaldi starts at zero."""
    for name, layer in model.adaptable.items():
        if not isinstance(layer, Affine):
            x = model.network.forward(features, range(0, len(features), 3)).inputs[name]
            weights = 1 / np.sqrt(x.var(axis=0) + 1e-3)
            layer = replace(layer, weights=weights, bias=-weights * x.mean(axis=0))
        elif not layer.weights.any():
            weights = np.random.default_rng(0).normal(0, 0.05, layer.weights.shape)
            layer = replace(layer, weights=weights.astype(np.float32))
        model = model.with_layers({name: layer})
    return model


def main() -> None:
    data = read_data_dir(sys.argv[1])
    lang = Lang(sys.argv[2])
    am = ModelDir(sys.argv[3])
    mfcc = am.mfcc(data.path)
    text = data.transcripts()
    raw = {utt: mfcc(*wave) for utt, wave in Audio(data.path).items()}
    global_stats = cmvn_stats(np.concatenate(list(raw.values())))
    write_matrix(am.path / "global_cmvn.stats", global_stats)
    utterances = []
    for utts in data.spk2utt.values():
        speaker_stats = cmvn_stats(np.concatenate([raw[utt] for utt in utts]))
        for index, utt in enumerate(utts):
            # Every other utterance has no speaker statistics, like the first of a stream.
            features = OnlineCmvn(global_stats)(raw[utt], speaker_stats if index % 2 else None)
            utterances.append(Utterance(utt, alignable=lang.ids(text[utt]), features=features))
    model = initialised(am.network, np.concatenate([each.features for each in utterances[::25]]))
    schedule = Schedule("start", 2, 0.003, 0.0, 0.02)
    model = fine_tune(model, utterances, Criterion(lang, am.hmms, model), schedule)
    am.file.write_bytes(model.stored(am.network))


if __name__ == "__main__":
    main()
