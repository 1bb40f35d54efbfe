"""From a model dir of nnet3 and transcribed speech to an adapted model dir."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.adapt.gmm.adapter import Take
from kaldi_ec.adapt.nnet.adapter import NnetAdapter, trial_graph
from kaldi_ec.adapt.nnet.trainer import Schedule
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.data.corpus import Corpus, open_corpus
from kaldi_ec.data.features import Features
from kaldi_ec.decoder.aligner import Transcriber
from kaldi_ec.decoder.decoder import Decoder
from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.matrices import write_matrix
from kaldi_ec.frontend.online_cmvn import OnlineCmvn
from kaldi_ec.frontend.pipeline import cmvn_stats
from kaldi_ec.heldout.coverage import Transcript
from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.models.nnet_dir import GLOBAL_STATS
from kaldi_ec.progress import progress, quietly

log = logging.getLogger(__name__)

_FOLDS = 5
_MOST_FRAMES, _MOST_POOL_FRAMES = 100_000, 500_000  # of more speech, each speaker gives an equal part


def _takes(
    speech: Corpus, lang: Lang, features: Features, tutor: NnetAdapter, most_frames: int
) -> list[Take]:
    """Those that cannot be learned from are taken out of ``speech``."""
    text, transcriber, speakers = speech.data.transcripts(), Transcriber(lang), speech.data.spk2utt
    takes, faults, cut = [], dict[str, str](), set()
    for name, utts in progress(speakers.items(), "checking the recordings"):
        own, frames = [], 0
        for utt in np.random.default_rng(0).permutation(utts).tolist():
            if frames >= most_frames / len(speakers):
                cut.add(name)
                break
            own.append(Take(utt, transcriber(text[utt]) or [], features[utt]))
            frames += len(own[-1].features)
        faults |= tutor.faults(own)
        takes += sorted((take for take in own if take.utt not in faults), key=lambda take: take.utt)
    speech.leave_out(faults)
    if not takes:  # of the part that was tried
        raise bad_file(speech.source, "has no usable recording", "Mend those that the warnings name")
    warn_count(log, transcriber.unknown, "transcript words are not in the lexicon; the others still teach")
    warn_count(log, cut, f"speakers of {speech.source} have more speech than is used")
    return takes


def _pool_takes(path: PathLike, target: Corpus, lang: Lang, am: ModelDir, tutor: NnetAdapter) -> list[Take]:
    with open_corpus(path, am) as speech:
        speech.leave_out_speakers_of(target)
        takes = _takes(speech, lang, Features(speech.data, am), tutor, _MOST_POOL_FRAMES)
    target.left_out |= speech.left_out
    return takes


@quietly("kaldi_ec.graph")
def tune_network(
    speech: Corpus,
    lang: Lang,
    am: ModelDir,
    out: Path,
    schedules: Sequence[Schedule],
    pool: PathLike | None = None,
) -> dict[str, Any]:
    """Writes the model dir, and returns what was chosen and measured."""
    model, front_end, features = am.network, am.neural_front_end, Features(speech.data, am)
    said = {utt: lang.ids(tokens) for utt, tokens in speech.data.transcripts().items()}
    graph = trial_graph(lang, am.hmms, (word for own in said.values() for word in own))
    tutor = NnetAdapter(model, lang, am.hmms, Decoder(graph, model))
    takes = _takes(speech, lang, features, tutor, _MOST_FRAMES)
    items = [Transcript(take.utt, speech.data.utt2spk[take.utt], said[take.utt]) for take in takes]
    split = (splitter := Splitter(lang)).split(items, _FOLDS)
    record: dict[str, Any] = {"utterances": len(takes)} | splitter.tell(split.coverage)
    before, start, stats = tutor.errors(model, takes, [each.words for each in items]), model, None
    if isinstance(front_end.cmvn, OnlineCmvn):  # then an utterance's first seconds are normalised well too
        stats = np.sum([cmvn_stats(features.raw(take.utt)) for take in takes], axis=0)
        features.use(replace(front_end, cmvn=replace(front_end.cmvn, global_stats=stats)))
        takes = [take._replace(features=features[take.utt]) for take in takes]
    if pool is not None:
        start, record["pool_weight"] = tutor.leaning(
            tutor.pooled(_pool_takes(pool, speech, lang, am, tutor)), takes
        )
        log.info("The speaker takes %.0f%% of what the pool taught", 100 * record["pool_weight"])

    def judge(tried: NnetModel, held: np.ndarray) -> np.ndarray:
        return tutor.errors(tried, [takes[at] for at in held], [items[at].words for at in held])

    found = tutor.tuned(start, takes, split, judge, before, schedules)
    am.copy_settings(out)
    (out / "final.mdl").write_bytes((found.model or model).stored(model))
    log.info("Held-out WER: %s", ", ".join(f"{name} {wer:.1f}" for name, wer in found.wers.items()))
    if found.model is None:
        log.warning("The model is unchanged: %s", found.reason)
    else:
        log.info("Adapted by the recipe '%s': %s", found.recipe, found.reason)
        if stats is not None:
            write_matrix(out / GLOBAL_STATS, stats)
    return {"chosen": found.recipe, "reason": found.reason, "held_out": found.wers} | record
