"""The ``decode`` stage: corrected word lattices for every utterance of a data dir."""

import itertools
import logging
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
from kaldi_ec.jobs.launcher import path_options, run_jobs, split
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.download import model_option
from kaldi_ec.progress import progress
from kaldi_ec.search.cascade import BEAM
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.phone_lattice import PhoneLattice

log = logging.getLogger(__name__)

_NO_PHONES = f"utterances {ABSENT}"
_PHONES_ALONE = (
    "speakers do better on their phones alone, and get no alignments without --keep-alignments true"
)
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
        model: From ``train``, ``train_prior`` or ``tune``. Unseen speakers get its prior.
        data: A Kaldi data dir.
        lang: A lang dir with the ``G.fst`` to decode with.
        phones: The recognised phones of ``data``: a phone decode dir, a file of phone strings, or a CTM.
        out: The decode dir to write.
        first_pass: The ordinary word decode dir of ``data``, to combine with.
        am: The ``final.mdl`` behind ``phones``, if it is not in their parent dir.
        beam: The decoding beam. Raising it by 1 also doubles the limit on active tokens.
        lattice_beam: The lattice beam. Both beams are widened when combining with a first pass.
        unsupervised: Adapt to the utterances being decoded. By default, for speakers with few or no
            transcribed utterances, when there is no first pass.
        keep_alignments: Combine with the first pass even if training found that the phones alone do better.
        nj: The number of parallel jobs.
        cmd: A Kaldi launcher for the jobs, such as ``queue.pl --mem 2G``. By default they run here.
    """
    check_range("beam", beam, 0.1, np.inf)
    check_range("lattice_beam", lattice_beam, 0, 100)
    paths = {"model": model, "data": data, "lang": lang, "phones": phones, "first_pass": first_pass, "am": am}
    shared = path_options(paths) | {
        "beam": beam,
        "lattice_beam": lattice_beam,
        "unsupervised": unsupervised,
        "keep_alignments": keep_alignments,
    }
    speakers = list(read_data_dir(data).spk2utt.values())
    utts = list(itertools.chain.from_iterable(speakers))
    parts = _balance_speakers(speakers, nj) if 0 < 4 * nj <= len(speakers) else split(utts, nj)
    with output_dir(out, "decode", paths.values(), DECODE_FILES) as staging:
        results = run_jobs(_decode, [shared | {"utts": part} for part in parts], staging, cmd)
        warnings: dict[str, set[str]] = {}
        for result in results:
            for message, items in result["warnings"].items():
                warnings.setdefault(message, set()).update(items)
        for message, source in ((_NO_PHONES, phones), (_NO_FIRST_PASS, first_pass)):
            if source is not None and len(warnings.get(message, ())) == len(utts):
                raise bad_file(source, f"has none of the utterances of {data}", SAME_IDS)
        for message, items in warnings.items():
            warn_count(log, items, message)
        text = {utt: words for result in results for utt, words in result["text"].items()}
        write_rows(
            staging / "text", ([utt, words] if words else [utt] for utt, words in sorted(text.items()))
        )
        write_rows(staging / "num_jobs", [[len(parts)]])
        weights = " or ".join(map(str, sorted({w for result in results for w in result["lm_weights"]})))
        log.info("Decoded %d utterances; text is the lattices' best path at LM weight %s", len(text), weights)


def _balance_speakers(speakers: list[list[str]], nj: int) -> list[list[str]]:
    """Give each speaker's utterances to the job with the fewest so far.

    Contiguous parts would be uneven, since speakers that sort together often have similar amounts of speech.
    """
    parts: list[list[str]] = [[] for _ in range(nj)]
    for utts in speakers:
        min(parts, key=len).extend(utts)
    return parts


def _decode(job: int, out: Path, utts: list[str], **options: Any) -> dict[str, Any]:
    """One job. Returns each utterance's text, the warnings, and the LM weights that were used."""
    decoder = _DecodeJob(utts, **options)
    text = {}
    lm_weights = set()
    with LatticeWriter(out / f"lat.{job}.gz") as writer:
        for utt, found in zip(progress(utts, f"decoding, job {job}"), decoder.corrections()):
            if found is None:
                writer.write(utt, linear_lattice([]))
                text[utt] = ""
                continue
            writer.write(utt, found.lattice)
            text[utt] = " ".join(decoder.inputs.lang.words.get(word, str(word)) for word in found.words)
            lm_weights.add(found.lm_weight)
    return {"text": text, "warnings": decoder.warnings, "lm_weights": sorted(lm_weights)}


class _DecodeJob:
    """Corrects one job's utterances.

    If a speaker is split between jobs, each job adapts on all of that speaker's utterances, so that the
    result does not depend on the number of jobs.
    """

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
        self._utts = set(utts)
        self._unsupervised = unsupervised
        self._keep_alignments = keep_alignments
        paths["am"] = model_option(paths["am"])
        inputs = CorrectionInputs(**paths, speakers_of=utts, model=model)
        self.inputs = inputs
        self._model = load_model(model, inputs.vocabulary)
        inventory = self._model.inventory
        self._finder = WordFinder(inputs.lang, inputs.vocabulary, inventory, beam, lattice_beam)
        self._labels = inputs.phones.labels(inventory)
        self.warnings: dict[str, list[str]] = {}  # message -> the utterances, speakers or symbols concerned
        for symbol in inputs.phones.symbols - set(inventory.recognised):
            self._warn("heard symbols were not seen in training, and count as the nearest that was", symbol)

    def _warn(self, message: str, item: str) -> None:
        self.warnings.setdefault(message, []).append(item)

    def _read_lattices(self, utt: str) -> tuple[PhoneLattice | None, Lattice | None]:
        return self.inputs.phones.lattice(utt, self._labels), self.inputs.lattice(utt)

    def corrections(self) -> Iterator[Correction | None]:
        has_first_pass = self.inputs.first_pass is not None
        for name, utts in self.inputs.data.spk2utt.items():
            corrector = SpeakerCorrector(self._finder, self._model, name, self._keep_alignments)
            if self._model.speakers and name not in self._model.speakers:
                self._warn("speakers are not in the model, and get its prior", name)
            if has_first_pass and corrector.policy.first_pass is None:
                self._warn("speakers keep their first pass: train with --first-pass to combine with it", name)
            if has_first_pass and corrector.drops_first_pass:
                self._warn(_PHONES_ALONE, name)
            adapts = self._unsupervised
            if adapts is None:
                few_transcribed = len(corrector.speaker.utterances) < self_adaptation.ENOUGH_TRANSCRIBED
                adapts = (
                    few_transcribed and not has_first_pass and len(utts) >= self_adaptation.MIN_UTTERANCES
                )
            transducers = corrector.self_adapted(utts, self._read_lattices) if adapts else [corrector.edits]
            for utt, edits in zip(utts, itertools.cycle(transducers)):
                if utt in self._utts:
                    yield self._correct(utt, corrector, edits)

    def _correct(self, utt: str, corrector: SpeakerCorrector, edits: EditTransducer) -> Correction | None:
        phones, first_pass = self._read_lattices(utt)
        if phones is None:
            self._warn(f"utterances {self.inputs.phones.why_missing(utt)}", utt)
        if first_pass is None and self.inputs.first_pass is not None:
            self._warn(_NO_FIRST_PASS, utt)
        if (found := corrector(phones, first_pass, edits)) is None and phones is not None:
            self._warn("utterances fit no sentence of the grammar; a wider --beam may help", utt)
        return found
