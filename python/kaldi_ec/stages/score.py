"""The ``score`` stage: word error rates, by speaker too, and comparisons between systems."""

import itertools
import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from kaldi_ec.data.ctm_scores import confidence_scores
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, warn_count
from kaldi_ec.formats.ctm import is_ctm, read_ctm
from kaldi_ec.formats.data_dir import by_speaker, read_utt2spk
from kaldi_ec.formats.lattice_archive import Lattices, is_archive
from kaldi_ec.formats.spelling import Speller
from kaldi_ec.formats.text import read_symbols, require_file
from kaldi_ec.formats.transcripts import by_segment, read_stm, read_transcripts
from kaldi_ec.scoring.score import Score, Text, compare_errors
from kaldi_ec.scoring.wer import count_errors, sum_errors
from kaldi_ec.search.paths import best_path

log = logging.getLogger(__name__)

LM_WEIGHTS = range(7, 21)
_PROBES = 300  # utterances


def _words_file(decode_dir: Path, lattices: Lattices, references: Text, source: Path) -> Path:
    """Find the ``words.txt`` of a decode dir: the nearby one that best matches the references.

    Directory names do not tell: graph_big has decode_big_dev in one recipe, and decode_dev_big in the next.
    """
    parent = decode_dir.absolute().parent
    places = [decode_dir, *sorted(parent.glob("graph*")), *sorted(source.absolute().parents[1].glob("lang*"))]
    files = {path.read_bytes(): path for place in reversed(places) if (path := place / "words.txt").is_file()}
    if not files:
        raise bad_file(
            decode_dir, "has lattices but no text, and no words.txt is near", "Give the lang dir with --lang"
        )
    if (decode_dir / "words.txt").is_file() or len(files) == 1:
        return list(files.values())[-1]
    probes = [
        (lattice.words(best_path(lattice, lattice.costs(12))), {word.casefold() for word in references[utt]})
        for utt, lattice in itertools.islice(lattices.items(), _PROBES)
    ]

    def hits(path: Path) -> int:
        words = {index: word.casefold() for word, index in read_symbols(path).items()}
        return sum(words.get(label) in ref_words for labels, ref_words in probes for label in labels)

    best = max(reversed(files.values()), key=hits)
    log.info("The words of %s are taken from %s; --lang names another", decode_dir, best)
    return best


def _best_paths(
    lattices: Lattices, words_file: Path, lm_weights: Sequence[float]
) -> dict[float | None, Text]:
    """The best word sequence of each lattice, at each LM weight."""
    words = {index: word for word, index in read_symbols(words_file).items()}
    texts: dict[float | None, Text] = {weight: {} for weight in lm_weights}
    for utt, lattice in lattices.items():
        if not words.keys() >= set(lattice.label.tolist()) - {0}:
            raise lattices.error(
                utt, f"has words that are not in {words_file}", "Give its lang dir with --lang"
            )
        for weight in lm_weights:
            texts[weight][utt] = [words[w] for w in lattice.words(best_path(lattice, lattice.costs(weight)))]
    return texts


def is_lattices(hyp: Path) -> bool:
    """Whether a system's words are only in lattices."""
    return not (hyp / "text").exists() if hyp.is_dir() else is_archive(require_file(hyp))


def _read_hypotheses(
    path: Path, wanted: Text, reference: Path, lang: PathLike | None, lm_weight: float | None
) -> dict[float | None, Text]:
    """A system's words: under the key None, or for lattices under each LM weight to try."""
    if is_lattices(path):
        lattices = Lattices(path, wanted)
        if lang is None:
            words = _words_file(path, lattices, wanted, reference)
        else:
            words = require_file(Path(lang) / "words.txt" if Path(lang).is_dir() else lang)
        return _best_paths(lattices, words, [lm_weight] if lm_weight else LM_WEIGHTS)
    path = require_file(path / "text" if path.is_dir() else path, "Give a text file or a decode dir")
    if not is_ctm(path) or read_stm(path):
        return {None: read_transcripts(path, wanted)}
    if reference.exists() and (segments := read_stm(reference)):
        return {None: by_segment(read_ctm(path), segments)}
    return {None: {utt: [entry.token for entry in entries] for utt, entries in read_ctm(path).items()}}


def _read_references(given: Path, text: Path) -> tuple[Text, dict[str, str]]:
    """The transcripts, and their speakers if ``given`` is a folder of recordings."""
    if text.exists() or not given.is_dir() or (given / "utt2spk").exists():
        return dict(sorted(read_transcripts(text).items())), {}
    from kaldi_ec.data.corpus import folder_transcripts  # slow to import

    return folder_transcripts(given)


def _speller(systems: Sequence[dict[float | None, Text]], exact: bool) -> Callable[[list[str]], list[str]]:
    """A function that respells a reference in the case and punctuation of the hypotheses' words.

    References are typed by people and hypotheses come from a lexicon, so the latter set the spelling.
    """
    if exact:
        return list
    words = {
        word for system in systems for text in system.values() for line in text.values() for word in line
    }
    return Speller(words).spell_all


def score(
    ref_text: PathLike,
    *hyps: PathLike,
    utt2spk: PathLike | None = None,
    lang: PathLike | None = None,
    lm_weight: float | None = None,
    exact: bool = False,
) -> list[Score]:
    """Count word errors, and compare each system with the first. A missing hypothesis counts as empty.

    Args:
        ref_text: The references: a ``text`` file or its data dir, a folder of recordings, or a trn or stm.
        hyps: Text files, trn files, CTMs or decode dirs.
        utt2spk: For errors by speaker. By default the one beside the references.
        lang: For the words of a decode dir that has only lattices.
        lm_weight: For such a dir. By default the best from 7 to 20.
        exact: Let letter case and punctuation count as errors.

    Returns:
        A ``Score`` for each system, with ``wer``, ``total``, ``speakers``, ``utterances`` and ``comparison``.
    """
    if not hyps:
        raise KaldiEcError("There is nothing to score. Give at least one text file or decode dir.")
    source = Path(ref_text) / "text" if Path(ref_text).is_dir() else Path(ref_text)
    raw_references, speaker_of = _read_references(Path(ref_text), source)
    systems = [_read_hypotheses(Path(hyp), raw_references, source, lang, lm_weight) for hyp in hyps]
    spell = _speller(systems, exact)
    references = {utt: spell(words) for utt, words in raw_references.items()}
    if not any(references.values()):
        raise bad_file(ref_text, "holds no words", "Give lines of 'utterance word word ...'")
    respelled = [utt for utt in raw_references if references[utt] != raw_references[utt]]
    warn_count(
        log, respelled, "references are scored without regard to case or punctuation; --exact true stops that"
    )
    if utt2spk is None and (source.parent / "utt2spk").exists():
        utt2spk = source.parent / "utt2spk"
    segments = read_stm(source) if source.exists() else []
    speaker_of = (
        read_utt2spk(utt2spk) if utt2spk else speaker_of | {each.utt: each.speaker for each in segments}
    )
    speakers = by_speaker(pair for pair in speaker_of.items() if pair[0] in raw_references)

    scores: list[Score] = []
    for hyp, system in zip(hyps, systems):
        errors = {
            weight: {utt: count_errors(words, text.get(utt, [])) for utt, words in references.items()}
            for weight, text in system.items()
        }
        weight = min(errors, key=lambda weight: sum(each.total for each in errors[weight].values()))
        found = errors[weight]
        missing = references.keys() - system[weight].keys()
        if len(missing) == len(references):
            fix = (
                "An stm is scored against a CTM of its recordings" if segments else "Use the same ids in both"
            )
            raise bad_file(hyp, f"has none of the utterances of {ref_text}", fix)
        warn_count(log, missing, f"utterances are missing from {hyp}, and count as empty")
        scores.append(
            Score(
                str(hyp),
                sum_errors(found.values()),
                {name: sum_errors(found[utt] for utt in utts) for name, utts in speakers.items()},
                found,
                compare_errors(scores[0].utterances, found, list(found)) if scores else None,
                weight,
                references,
                system[weight],
                None if weight or segments else confidence_scores(references, Path(hyp), str),
            )
        )
    return scores
