"""The ``decode`` stage: corrected word lattices for every utterance of a data dir."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.confusion.model import load_model
from kaldi_ec.confusion.phone_source import ABSENT
from kaldi_ec.confusion.settings import Weights, check_range
from kaldi_ec.correct import self_adaptation
from kaldi_ec.correct.corrector import LATTICE_BEAM, Corrector
from kaldi_ec.correct.hypotheses import Hypotheses, output_lm_weight
from kaldi_ec.correct.inputs import SAME_IDS, Inputs
from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lattice import Lattice, linear_lattice
from kaldi_ec.formats.lattice_archive import LatticeWriter
from kaldi_ec.formats.output import output_dir
from kaldi_ec.formats.text import write_rows
from kaldi_ec.jobs import run_jobs, split
from kaldi_ec.progress import progress
from kaldi_ec.search.cascade import BEAM
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.heard import Heard

log = logging.getLogger(__name__)

_NO_PHONES = f"utterances {ABSENT}"
_ALONE = "speakers do better on their phones alone, and get no alignments without --keep-alignments true"
_NO_FIRST_PASS = "utterances have no first-pass lattice, and are decoded from their phones alone"


def decode(
    model: PathLike,
    data: PathLike,
    lang: PathLike,
    phones: PathLike,
    out: PathLike,
    *,
    first_pass: PathLike | None = None,
    am: PathLike | None = None,
    beam: float = BEAM,
    lattice_beam: float = LATTICE_BEAM,
    unsupervised: bool | None = None,
    keep_alignments: bool = False,
    nj: int = 1,
    cmd: str | None = None,
) -> None:
    """Write ``lat.*.gz``, ``text`` and ``num_jobs``. Transcripts are never read.

    ``unsupervised`` adapts to the utterances being decoded. By default it does so for speakers with
    few or no transcribed utterances, when there is no first pass. ``keep_alignments`` combines with the
    first pass even if training found that the phones alone do better.
    """
    check_range("beam", beam, 0.1, np.inf)
    check_range("lattice_beam", lattice_beam, 0, 100)
    paths = {"model": model, "data": data, "lang": lang, "phones": phones, "first_pass": first_pass, "am": am}
    shared: dict[str, Any] = {name: None if path is None else os.fspath(path) for name, path in paths.items()}
    shared |= {"beam": beam, "lattice_beam": lattice_beam, "unsupervised": unsupervised}
    shared["keep_alignments"] = keep_alignments
    speakers = list(read_data_dir(data).spk2utt.values())
    utts = [utt for own in speakers for utt in own]
    parts = _share_out(speakers, nj) if 0 < 4 * nj <= len(speakers) else split(utts, nj)
    with output_dir(out, "decode", paths.values()) as staging:
        results = run_jobs(_decode, [shared | {"utts": part} for part in parts], staging, cmd)
        notes: dict[str, set[str]] = {}
        for result in results:
            for what, items in result["notes"].items():
                notes.setdefault(what, set()).update(items)
        for what, source in ((_NO_PHONES, phones), (_NO_FIRST_PASS, first_pass)):
            if source is not None and len(notes.get(what, ())) == len(utts):
                raise bad_file(source, f"has none of the utterances of {data}", SAME_IDS)
        for what, items in notes.items():
            warn_count(log, items, what)
        text = {utt: words for result in results for utt, words in result["text"].items()}
        write_rows(
            staging / "text", ([utt, words] if words else [utt] for utt, words in sorted(text.items()))
        )
        write_rows(staging / "num_jobs", [[len(parts)]])
        weights = " or ".join(map(str, sorted({w for result in results for w in result["lm_weights"]})))
        log.info("Decoded %d utterances; text is the lattices' best path at LM weight %s", len(text), weights)


def _share_out(speakers: list[list[str]], nj: int) -> list[list[str]]:
    """Each speaker goes to the job with the least so far. Neighbours in order are often alike in length."""
    parts: list[list[str]] = [[] for _ in range(nj)]
    for own in speakers:
        min(parts, key=len).extend(own)
    return parts


def _decode(job: int, out: Path, utts: list[str], **options: Any) -> dict[str, Any]:
    decoder, text = _Decoder(utts, **options), {}
    results = decoder.results()
    with LatticeWriter(out / f"lat.{job}.gz") as writer:
        for utt in progress(utts, f"decoding, job {job}"):
            words, lattice = next(results)
            writer.write(utt, lattice)
            text[utt] = " ".join(decoder.inputs.lang.words.get(word, str(word)) for word in words)
    return {"text": text, "notes": decoder.notes, "lm_weights": sorted(decoder.lm_weights)}


class _Decoder:
    def __init__(
        self,
        utts: list[str],
        model: str,
        beam: float,
        lattice_beam: float,
        unsupervised: bool | None,
        keep_alignments: bool,
        **paths: Any,
    ) -> None:
        # A speaker split between jobs is adapted to in each, from all of the speaker's utterances.
        data = read_data_dir(paths["data"])
        self._utts, speakers = set(utts), {data.utt2spk[utt] for utt in utts}
        self._spk2utt = {name: own for name, own in data.spk2utt.items() if name in speakers}
        self.inputs = Inputs(**paths, only=[utt for own in self._spk2utt.values() for utt in own])
        self._model = load_model(model, self.inputs.vocabulary)
        inventory = self._model.inventory
        self._corrector = Corrector(self.inputs.lang, self.inputs.vocabulary, inventory, beam, lattice_beam)
        self._labels, self._unsupervised = self.inputs.phones.labels(inventory), unsupervised
        self._may_drop_first_pass = self.inputs.first_pass is not None and not keep_alignments
        self.lm_weights: set[int] = set()
        self.notes: dict[str, list[str]] = {}
        for symbol in self.inputs.phones.symbols - set(inventory.heard):
            self._note("heard symbols were not seen in training, and count as the nearest that was", symbol)

    def _note(self, what: str, item: str) -> None:
        self.notes.setdefault(what, []).append(item)

    def results(self) -> Iterator[tuple[list[int], Lattice]]:
        for name, utts in self._spk2utt.items():
            policy = self._model.speaker(name)[1]
            if self._model.speakers and name not in self._model.speakers:
                self._note("speakers are not in the model, and get its prior", name)
            if self.inputs.first_pass is not None and policy.first_pass is None:
                self._note("speakers keep their first pass: train with --first-pass to combine with it", name)
            self._alone = policy.prefer_alone and self._may_drop_first_pass
            if self._alone:
                self._note(_ALONE, name)
            self._weights = {False: policy.alone, True: policy.first_pass or Weights()}
            self._word_costs = {key: self._corrector.word_costs(each) for key, each in self._weights.items()}
            transducers = self._transducers(name, utts)
            for index, utt in enumerate(utts):
                if utt in self._utts:
                    yield self._result(utt, transducers[index % len(transducers)])

    def _transducers(self, name: str, utts: Sequence[str]) -> list[EditTransducer]:
        speaker, policy = self._model.speaker(name)
        wanted = self._unsupervised
        if wanted is None:
            thin = len(speaker.utterances) < self_adaptation.ENOUGH_TRANSCRIBED
            wanted = thin and self.inputs.first_pass is None and len(utts) >= self_adaptation.MIN_UTTERANCES
        if not wanted or policy.settings.method != "context":
            return [self._model.transducer(name)]
        context = (speaker, policy.settings, self._model.estimator, self._corrector)
        return list(self_adaptation.adapted_transducers(utts, self._guess, *context))

    def _search(
        self, heard: Heard | None, first_pass: Lattice | None, edits: EditTransducer
    ) -> Hypotheses | None:
        if first_pass is not None and not (self._alone and heard is not None):
            return self._corrector.combined(heard, edits, first_pass, self._weights[True])
        return None if heard is None else self._corrector.alone(heard, edits, self._weights[False])

    def _guess(self, utt: str, edits: EditTransducer) -> tuple[Heard, Hypotheses, np.ndarray] | None:
        heard = self.inputs.phones.heard(utt, self._labels)
        if heard is None or (found := self._search(heard, self.inputs.lattice(utt), edits)) is None:
            return None
        kind = found.from_first_pass
        return heard, found, found.costs(self._weights[kind], self._word_costs[kind])

    def _result(self, utt: str, edits: EditTransducer) -> tuple[list[int], Lattice]:
        heard, first_pass = self.inputs.phones.heard(utt, self._labels), self.inputs.lattice(utt)
        if heard is None:
            self._note(f"utterances {self.inputs.phones.lack(utt)}", utt)
        if first_pass is None and self.inputs.first_pass is not None:
            self._note(_NO_FIRST_PASS, utt)
        if (found := self._search(heard, first_pass, edits)) is None:
            if heard is not None:
                self._note("utterances fit no sentence of the grammar; a wider --beam may help", utt)
            return [], linear_lattice([])
        kind = found.from_first_pass
        self.lm_weights.add(output_lm_weight(self._weights[kind], kind))
        weights = self._weights[kind]
        voters = self._corrector.voters(heard, edits, self._weights[False]) if weights.vote else None
        return found.decide(weights, self._word_costs[kind], voters)
