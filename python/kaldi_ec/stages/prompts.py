"""The ``prompts`` stage: what to record next."""

import logging
from collections.abc import Mapping, Sequence
from numbers import Integral

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.prose import tokens_of
from kaldi_ec.models.word_lookup import Phones, WordLookup
from kaldi_ec.profile.speech import has_speech, stored_transcripts
from kaldi_ec.report.prompts import Prompt
from kaldi_ec.report.recorded import Recorded
from kaldi_ec.report.sentences import (
    as_prompts,
    best_sentences,
    common_words,
    everyday_sentences,
    is_english,
)
from kaldi_ec.report.takes import spread_takes, takes_needed
from kaldi_ec.stages.prompt_inputs import (
    open_recogniser,
    profile_speaker,
    read_commands,
    read_recorded,
    read_writing,
)

log = logging.getLogger(__name__)

COUNT = 20
_GIVE_TEXT = "Give --text with some writing in its language, or --phrases with commands"

Pronunciations = Mapping[str, Sequence[Phones]]


def prompts(
    am: PathLike,
    *,
    count: int | None = COUNT,
    speaker: str | None = None,
    phrases: PathLike | None = None,
    text: PathLike | None = None,
    lang: PathLike | None = None,
    recorded: PathLike | None = None,
) -> list[str]:
    """What to record next, in order. There are fewer than ``count``, or none, when no more are left.

    Args:
        am: A Vosk model, a profile, or a Kaldi model dir with ``lang``.
        count: The most prompts to give. None gives every take of ``phrases``, and 20 sentences.
        speaker: Whose part of the profile and of ``recorded`` counts. By default the only one's.
        phrases: A file of commands. Each comes as often as it still needs recording, before any sentence.
        text: A file of writing in the model's language, to take sentences from. Without it or ``phrases``,
            they are everyday English ones.
        lang: For a Kaldi model: its lang dir.
        recorded: A folder of recordings or a data dir, which may be empty. Its transcripts count as
            recorded, as does what a profile was learned from.
    """
    if count is not None and not (isinstance(count, Integral) and count >= 1):
        raise KaldiEcError(f"--count is {count!r}. Give a whole number of at least 1.")
    lookup, profile = open_recogniser(am, lang)
    name = profile_speaker(profile, speaker)
    if profile and not has_speech(profile.store):
        log.warning("%s does not know its transcripts. Give its recordings as --recorded", am)
    learned = stored_transcripts(profile.store, name) if profile and name else {}
    more = {} if recorded is None else read_recorded(recorded, speaker or name, bool(speaker))
    spelled = (
        (utt, tuple(lookup.speller.spell_all(tokens_of(" ".join(tokens), lookup.word_ids))))
        for utt, tokens in (*learned.items(), *more.items())
    )
    so_far = Recorded(words for _, words in set(spelled))  # a recording that is in both counts once
    commands = [] if phrases is None else read_commands(phrases, lookup)
    sentences = [] if text is None else read_writing(text, lookup)
    if not (commands or sentences):
        sentences = _everyday(am, lookup)
    shares = common_words(lookup) if sentences else {}
    wanted = {
        word
        for words in (shares, *so_far.takes, *(each.words for each in commands + sentences))
        for word in words
    }
    pronunciations = lookup.pronunciations(wanted)

    takes = _takes(commands, so_far, pronunciations, count) if commands else []
    if not sentences:
        return takes
    sentences = (
        _sayable(sentences, pronunciations, text)
        if text
        else _or_words(am, sentences, shares, pronunciations)
    )
    done = so_far.among([tuple(each.words) for each in sentences]).union(each.words for each in commands)
    offered = [each for each in sentences if each.words not in done]
    room = COUNT if count is None else count - len(takes)
    if len(offered) < room:
        log.info("%d sentences are left to record. Give --text with other writing for more", len(offered))
    return takes + [
        each.text
        for each in best_sentences(offered, room, so_far.units(pronunciations), shares, pronunciations)
    ]


def _takes(
    commands: Sequence[Prompt], so_far: Recorded, pronunciations: Pronunciations, count: int | None
) -> list[str]:
    unknown = {word for each in commands for word in each.words} - pronunciations.keys()
    warn_count(log, unknown, "words of the phrases are new to the model, so check their spelling")
    needed = takes_needed(commands, {word: own[0] for word, own in pronunciations.items()})
    order = spread_takes(needed, [so_far.takes[tuple(each.words)] for each in commands])
    if not order:
        log.info("Every command has been recorded often enough")
    elif count is not None and count < len(order):
        log.info("These are the first %d of the %d takes that the commands still need", count, len(order))
    return [commands[at].text for at in order[:count]]


def _everyday(am: PathLike, lookup: WordLookup) -> list[Prompt]:
    sentences = as_prompts(everyday_sentences(), lookup)
    if not is_english(sentences, lookup):
        raise bad_file(am, "is not a model of everyday English, as the built-in sentences need", _GIVE_TEXT)
    return sentences


def _known(sentences: Sequence[Prompt], pronunciations: Pronunciations) -> list[Prompt]:
    return [each for each in sentences if all(word in pronunciations for word in each.words)]


def _or_words(
    am: PathLike, everyday: Sequence[Prompt], shares: Mapping[str, float], pronunciations: Pronunciations
) -> list[Prompt]:
    """The everyday sentences that the model can say. With a small vocabulary, its single words too."""
    found = _known(everyday, pronunciations)
    if len(found) < COUNT:
        log.warning(
            "The model has too few words for everyday sentences. Give --text with sentences of its own"
        )
        found += _known([Prompt(word, (word,)) for word in shares], pronunciations)
    if not found:
        raise bad_file(am, "lacks the words of the built-in sentences", _GIVE_TEXT)
    return found


def _sayable(sentences: Sequence[Prompt], pronunciations: Pronunciations, path: PathLike) -> list[Prompt]:
    found = _known(sentences, pronunciations)
    unknown = {word for each in sentences for word in each.words} - pronunciations.keys()
    if not found:
        problem = f"has no sentence made of the model's words (it lacks {examples(unknown)})"
        raise bad_file(path, problem, "Give writing in the model's language")
    left_out = f"{len(sentences) - len(found)} of its {len(sentences)} sentences are left out"
    warn_count(log, unknown, f"words of {path} are not in the lexicon, so {left_out}")
    return found
