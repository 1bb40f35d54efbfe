"""Scores the word confidences in a CTM against reference transcripts."""

from collections.abc import Callable
from pathlib import Path

from kaldi_ec.formats.ctm import is_ctm, read_ctm
from kaldi_ec.formats.text import read_table
from kaldi_ec.scoring.confidence import ConfidenceScores, score_confidences


def confidence_scores(
    references: dict[str, list[str]], hyp: Path, spell: Callable[[str], str]
) -> ConfidenceScores | None:
    """Score a CTM, or the ``ctm`` of a directory. None if there are no confidences.

    ``spell`` maps a word of the hypothesis to the references' spelling.
    """
    path = hyp / "ctm" if hyp.is_dir() else hyp
    if not path.is_file() or not is_ctm(path):
        return None
    ctm = read_ctm(path)
    if any(entry.confidence is None for entries in ctm.values() for entry in entries):
        return None
    # An utterance in which no word was found has a line in ``text`` and none in the CTM.
    decoded = ctm.keys() | (read_table(hyp / "text") if (hyp / "text").is_file() else ())
    spelled = {utt: [entry._replace(token=spell(entry.token)) for entry in row] for utt, row in ctm.items()}
    return score_confidences(references, spelled, decoded)
