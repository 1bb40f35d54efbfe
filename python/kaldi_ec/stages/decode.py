"""The ``decode`` stage: corrected word lattices for every utterance of a data dir."""

import itertools
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.confusion.settings import check_range
from kaldi_ec.correct import self_adaptation
from kaldi_ec.correct.confusion_dir import load_model
from kaldi_ec.correct.inputs import SAME_IDS, CorrectionInputs
from kaldi_ec.correct.speaker import Correction, SpeakerCorrector
from kaldi_ec.correct.word_finder import LATTICE_BEAM, WordFinder
from kaldi_ec.data.phone_source import ABSENT
from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lattice import Lattice, linear_lattice
from kaldi_ec.formats.lattice_archive import DECODE_FILES, LatticeWriter
from kaldi_ec.formats.text import write_rows
from kaldi_ec.jobs.launcher import run_jobs, split
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.progress import progress
from kaldi_ec.search.cascade import BEAM
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.phone_lattice import PhoneLattice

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
    """Write corrected word lattices and their ``text``. Transcripts are never read.

    Args:
        model: From ``train``, ``train_prior`` or ``tune``. Speakers that it lacks get its pool.
        data: A Kaldi data dir.
        lang: A lang dir with the ``G.fst`` of use.
        phones: What was heard in ``data``: a decode dir of phone lattices, a file of phone strings, or a CTM.
        out: The decode dir to write.
        first_pass: The ordinary word decode dir of ``data``, to combine with.
        am: The ``final.mdl`` behind ``phones``, if it is not in their parent dir.
        beam: Of the search. Each point more also doubles its limit on tokens.
        lattice_beam: Of the lattices. Both beams are widened for a first pass.
        unsupervised: Adapt to the utterances being decoded. By default, for speakers with few or no
            transcribed utterances, when there is no first pass.
        keep_alignments: Combine with the first pass even if training found that the phones alone do better.
        nj: The number of parallel jobs.
        cmd: A Kaldi launcher for the jobs, such as ``queue.pl --mem 2G``. By default they run here.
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
    with output_dir(out, "decode", paths.values(), DECODE_FILES) as staging:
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
    share, text, lm_weights = _Share(utts, **options), {}, set()
    with LatticeWriter(out / f"lat.{job}.gz") as writer:
        for utt, found in zip(progress(utts, f"decoding, job {job}"), share.corrections()):
            writer.write(utt, found.lattice if found else linear_lattice([]))
            text[utt] = " ".join(
                share.inputs.lang.words.get(w, str(w)) for w in (found.words if found else ())
            )
            lm_weights.update([found.lm_weight] if found else [])
    return {"text": text, "notes": share.notes, "lm_weights": sorted(lm_weights)}


class _Share:
    """One job's utterances. A speaker split between jobs is adapted to in each, from all utterances."""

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
        self._utts, self._unsupervised, self._keep_alignments = set(utts), unsupervised, keep_alignments
        self.inputs = inputs = CorrectionInputs(**paths, speakers_of=utts, model=model)
        self._model = load_model(model, inputs.vocabulary)
        inventory = self._model.inventory
        self._finder = WordFinder(inputs.lang, inputs.vocabulary, inventory, beam, lattice_beam)
        self._labels = inputs.phones.labels(inventory)
        self.notes: dict[str, list[str]] = {}
        for symbol in inputs.phones.symbols - set(inventory.heard):
            self._note("heard symbols were not seen in training, and count as the nearest that was", symbol)

    def _note(self, what: str, item: str) -> None:
        self.notes.setdefault(what, []).append(item)

    def _evidence(self, utt: str) -> tuple[PhoneLattice | None, Lattice | None]:
        return self.inputs.phones.heard(utt, self._labels), self.inputs.lattice(utt)

    def corrections(self) -> Iterator[Correction | None]:
        has_first_pass = self.inputs.first_pass is not None
        for name, utts in self.inputs.data.spk2utt.items():
            own = SpeakerCorrector(self._finder, self._model, name, self._keep_alignments)
            if self._model.speakers and name not in self._model.speakers:
                self._note("speakers are not in the model, and get its prior", name)
            if has_first_pass and own.policy.first_pass is None:
                self._note("speakers keep their first pass: train with --first-pass to combine with it", name)
            if has_first_pass and own.drops_first_pass:
                self._note(_ALONE, name)
            adapts = self._unsupervised
            if adapts is None:
                thin = len(own.speaker.utterances) < self_adaptation.ENOUGH_TRANSCRIBED
                adapts = thin and not has_first_pass and len(utts) >= self_adaptation.MIN_UTTERANCES
            transducers = own.self_adapted(utts, self._evidence) if adapts else [own.edits]
            for utt, edits in zip(utts, itertools.cycle(transducers)):
                if utt in self._utts:
                    yield self._correct(utt, own, edits)

    def _correct(self, utt: str, own: SpeakerCorrector, edits: EditTransducer) -> Correction | None:
        heard, first_pass = self._evidence(utt)
        if heard is None:
            self._note(f"utterances {self.inputs.phones.lack(utt)}", utt)
        if first_pass is None and self.inputs.first_pass is not None:
            self._note(_NO_FIRST_PASS, utt)
        if (found := own(heard, first_pass, edits)) is None and heard is not None:
            self._note("utterances fit no sentence of the grammar; a wider --beam may help", utt)
        return found
