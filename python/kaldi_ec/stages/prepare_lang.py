"""A Kaldi lang dir from a lexicon and an ARPA model, for users who have none."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

from kaldi_ec.errors import KaldiEcError, PathLike
from kaldi_ec.formats.arpa import write_grammar
from kaldi_ec.formats.lexicon import Entry, read_dictionary
from kaldi_ec.formats.marks import PhoneMarks, position_tags
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import write_rows
from kaldi_ec.graph.lexicon_fst import LexiconSkeleton, WordPath
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.lang_files import LANG_FILES, write_lexicon_files, write_phone_set
from kaldi_ec.models.phone_sets import PhoneSets, model_phone_sets

log = logging.getLogger(__name__)

_SILENCE_PHONES = ("SIL", "SPN", "NSN", "LAU")
_BOUNDARIES = {"": "nonword", "_B": "begin", "_E": "end", "_I": "internal", "_S": "singleton"}


def prepare_lang(
    lexicon: PathLike,
    arpa: PathLike,
    out_lang: PathLike,
    *,
    position_dependent: bool = True,
    silence_probability: float = 0.5,
    am: PathLike | None = None,
) -> None:
    """Write a lang dir, ``G.fst`` included. ``SIL``, ``SPN`` and ``<UNK>`` are added if missing.

    Args:
        lexicon: Lines of ``word phones``, with one or four probabilities after any word.
        arpa: A language model in ARPA format, plain or compressed.
        out_lang: The lang dir to write.
        position_dependent: Tag phones with ``_B``, ``_I``, ``_E`` and ``_S``.
        silence_probability: The probability of optional silence between words.
        am: A model whose phones the lang dir is to have, with its numbers and with or without its tags.
    """
    if not 0 <= silence_probability < 1:
        raise KaldiEcError(f"The silence probability is {silence_probability}. Give one in [0, 1).")
    entries = read_dictionary(lexicon)
    given = {phone for entry in entries for phone in entry.phones}
    marks = PhoneMarks.of(given)
    plain = {phone: marks.plain(nfc(phone)) for phone in given}
    # Pronunciations that differed only in their position tags are now duplicates.
    entries = [entry._replace(phones=tuple(plain[phone] for phone in entry.phones)) for entry in entries]
    entries = list({(entry.word, entry.phones): entry for entry in entries}.values())
    used = set(plain.values())
    meaning = marks.meaning(given)
    if am is None:
        phone_sets = _new_phone_sets(entries, PhoneMarks(position_dependent, marks.stress))
    else:
        phone_sets = model_phone_sets(am)
        entries = phone_sets.sayable(entries, lexicon)
    marks = phone_sets.marks
    unknown = next((entry.word for entry in entries if entry.word.upper() == "<UNK>"), "<UNK>")
    if all(entry.word != unknown for entry in entries):
        entries.append(Entry(unknown, 1.0, (phone_sets.noise,)))

    words = ["<eps>", *sorted({entry.word for entry in entries}), "#0", "<s>", "</s>"]
    word_ids = {word: index for index, word in enumerate(words)}
    last_phone = max(phone_sets.ids.values())
    phone_ids = phone_sets.ids | {"#0": last_phone + 1, "#1": last_phone + 2}
    silence = phone_ids[phone_sets.optional_silence]
    skeleton, junctions = LexiconSkeleton.usual(
        silence, silence_probability, phone_ids["#1"], (phone_ids["#0"], word_ids["#0"])
    )

    def pronunciation(entry: Entry) -> WordPath:
        places = position_tags(len(entry.phones)) if marks.positions else [""] * len(entry.phones)
        spelling = tuple(phone_ids[phone + place] for phone, place in zip(entry.phones, places))
        return WordPath(word_ids[entry.word], spelling, -math.log(entry.probability), junctions)

    with output_dir(out_lang, "prepare_lang", [lexicon, arpa, am], LANG_FILES) as out:
        write_lexicon_files(out, skeleton, sorted(map(pronunciation, entries)), word_ids, phone_ids, silence)
        write_rows(out / "words.txt", word_ids.items())
        write_rows(out / "oov.txt", [[unknown]])
        write_rows(out / "oov.int", [[word_ids[unknown]]])
        write_rows(out / "phones" / "wdisambig.txt", [["#0"]])
        write_rows(out / "phones" / "wdisambig_words.int", [[word_ids["#0"]]])
        write_rows(out / "phones" / "wdisambig_phones.int", [[phone_ids["#0"]]])
        _write_phone_lists(out, phone_sets)
        if am is None:  # a trained model has its own
            _write_topology(out / "topo", phone_sets)
        write_grammar(arpa, word_ids, out)
        if meaning:
            log.info("In the phones of %s, %s", lexicon, meaning)
        log.info("Wrote %d words and %d phones to %s", len(words) - 4, len(used), out_lang)


def _new_phone_sets(entries: Sequence[Entry], marks: PhoneMarks) -> PhoneSets:
    """The lexicon's phones, numbered as ``utils/prepare_lang.sh`` does."""
    silence = _silence_phones(entries)
    tags = list(_BOUNDARIES)[1:] if marks.positions else [""]
    silence_sets = [[phone + tag for tag in dict.fromkeys(["", *tags])] for phone in silence]
    speech_sets: dict[str, list[str]] = {}
    for phone in sorted({phone for entry in entries for phone in entry.phones} - set(silence)):
        base = PhoneMarks(False, marks.stress).base(phone)
        speech_sets.setdefault(base, []).extend(phone + tag for tag in tags)
    phones = ["<eps>", *(phone for line in (*silence_sets, *speech_sets.values()) for phone in line)]
    ids = {phone: index for index, phone in enumerate(phones)}
    return PhoneSets(ids, silence_sets, list(speech_sets.values()), marks, silence[0], silence[1])


def _silence_phones(entries: Sequence[Entry]) -> list[str]:
    """The silence phones as the lexicon spells them, starting with ``SIL`` and ``SPN``.

    ``lau`` is laughter only if no pronunciation mixes it with speech phones; otherwise it is a syllable.
    """
    used = {phone for entry in entries for phone in entry.phones}
    in_words = {
        p for each in entries if {p.upper() for p in each.phones} - {*_SILENCE_PHONES} for p in each.phones
    }
    spelled = {
        phone.upper(): phone
        for phone in sorted(used, reverse=True)
        if phone not in in_words or phone.upper() != "LAU"
    }
    return [spelled.get(name, name) for name in _SILENCE_PHONES if name in spelled or name in ("SIL", "SPN")]


def _write_phone_lists(out: Path, phone_sets: PhoneSets) -> None:
    """Write ``phones/``."""
    ids, silence_sets, speech_sets, marks, optional_silence, _ = phone_sets
    silence = [phone for line in silence_sets for phone in line]
    nonsilence = [phone for line in speech_sets for phone in line]
    sets = {"silence": silence, "context_indep": silence, "nonsilence": nonsilence}
    for name, phones in (sets | {"optional_silence": [optional_silence]}).items():
        write_phone_set(out, name, phones, ids)

    def tag(phone: str) -> str:
        return phone.removeprefix(marks.plain(phone))

    def stress(phone: str) -> str:
        return marks.plain(phone).removeprefix(marks.base(phone))

    questions: dict[object, list[str]] = {}
    for phone in silence + nonsilence:
        is_speech = phone in nonsilence
        for key in ((is_speech, "tag", tag(phone)), (is_speech, "stress", stress(phone))):
            questions.setdefault(key, []).append(phone)
    tables: dict[str, Sequence[Sequence[str]]] = {
        "sets": silence_sets + speech_sets,
        "roots": [["shared", "split", *line] for line in silence_sets + speech_sets],
        "extra_questions": list(dict.fromkeys(map(tuple, questions.values()))),
    }
    if marks.positions:
        tables["word_boundary"] = [[phone, _BOUNDARIES[tag(phone)]] for phone in silence + nonsilence]
    for name, rows in tables.items():
        write_rows(out / "phones" / f"{name}.txt", rows)
        write_rows(out / "phones" / f"{name}.int", ([ids.get(field, field) for field in row] for row in rows))


def _write_topology(path: Path, phone_sets: PhoneSets) -> None:
    """Three states in a line for speech; five for silence, the middle three fully connected."""
    silence = [phone_sets.ids[phone] for line in phone_sets.silence for phone in line]
    speech = [phone_sets.ids[phone] for line in phone_sets.speech for phone in line]
    left_to_right = [{state: 0.75, state + 1: 0.25} for state in range(5)]
    connected = [dict.fromkeys(range(low, low + 4), 0.25) for low in (0, 1, 1, 1)]
    lines = ["<Topology>"]
    for phones, states in ((speech, left_to_right[:3]), (silence, connected + left_to_right[4:])):
        lines += ["<TopologyEntry>", "<ForPhones>", " ".join(map(str, phones)), "</ForPhones>"]
        for state, targets in enumerate(states):
            arcs = " ".join(f"<Transition> {target} {p}" for target, p in targets.items())
            lines.append(f"<State> {state} <PdfClass> {state} {arcs} </State>")
        lines += [f"<State> {len(states)} </State>", "</TopologyEntry>"]
    write_rows(path, ([line] for line in [*lines, "</Topology>"]))
