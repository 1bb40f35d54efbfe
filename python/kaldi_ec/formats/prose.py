"""Cuts ordinary writing, in any language, into pieces that can be read aloud in one breath."""

import re
import unicodedata
from collections.abc import Container, Iterator, Sequence
from itertools import pairwise

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.text import read_text

MOST_WORDS = 10  # in a piece
_FEWEST_WORDS = 3  # in a piece that is cut from a longer sentence
_WRAPPED = 50  # a line of this many characters may have been broken by an editor
_LONGEST_WORD = 20  # in characters, in a script without spaces

_CLOSERS = "\"'”’“‘»«›‹)\\]」』）"
_WIDE_STOPS = "。！？｡။។"  # these need no space after them
_WIDE_COMMAS = "，、；："
_STOPS = ".!?…؟۔।॥։።\u037e" + _WIDE_STOPS
_ENDS_SENTENCE = re.compile(f"[{_STOPS}][{_CLOSERS}]*$")
_ENDS_CLAUSE = re.compile(f"[,;:—–،؛{_WIDE_COMMAS}][{_CLOSERS}]*$|^-+$")
_AFTER_WIDE_MARK = re.compile(f"([{_WIDE_STOPS}{_WIDE_COMMAS}]+[」』）”’]*)")
_ITEM = re.compile(r"\s*([-*•‣–—>]+|#+|[0-9]{1,3}[.)])\s+")  # of a list, a quotation or a heading
# An initial, letters with dots between them, a capital with no vowel after it (Mr, St), or another title.
_ABBREVIATION = re.compile(r"\W*((?!I\.)[A-Z]|([^\W\d]\.)+[^\W\d]|[A-Z][b-df-hj-np-tv-xz]{1,3}|Prof|Sra)\.")
# Thai, Lao, Burmese, Khmer, kana and Han.
_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]")
_UTTERANCE_ID = re.compile(r"^[ \t]*(?=\S*[A-Za-z_-])[!-~]*[0-9][!-~]*[ \t]", re.MULTILINE)


def _is_word(token: str) -> bool:
    return any(map(str.isalnum, token))


def _blocks(text: str) -> Iterator[str]:
    """The lines, with those joined that an editor broke within a sentence."""
    for paragraph in re.split(r"\n\s*\n", text):
        is_prose = any(map(_ENDS_SENTENCE.search, paragraph.split()))
        block = ""
        before = ""
        for line in paragraph.splitlines():
            item = _ITEM.match(line)
            line = line[item.end() if item else 0 :].strip()
            is_wrapped = len(before) >= _WRAPPED or (line[:1].islower() and not _ENDS_SENTENCE.search(before))
            if item or not (is_prose and is_wrapped):
                yield block
                block = ""
            block = f"{block} {line}"
            before = line
        yield block


def _segmented(token: str, vocabulary: Container[str]) -> list[str]:
    """A run of a script without spaces, as the fewest words. Punctuation stays with its word."""
    # For each beginning of the token: its unknown characters, its words, and where its last word starts.
    best = [(0, 0, 0)]
    for end in range(1, len(token) + 1):
        options = [(best[-1][0] + 1, best[-1][1] + 1, end - 1)]
        for start in range(max(end - _LONGEST_WORD, 0), end):
            if token[start:end] in vocabulary or (token[start:end].isascii() and token[start:end].isalnum()):
                options.append((best[start][0], best[start][1] + 1, start))
        best.append(min(options))
    cuts = [len(token)]
    while cuts[-1]:
        cuts.append(best[cuts[-1]][2])
    words: list[str] = []
    for start, end in pairwise(reversed(cuts)):
        if words and not (_is_word(token[start:end]) and _is_word(words[-1])):
            words[-1] += token[start:end]
        else:
            words.append(token[start:end])
    return words


def tokens_of(text: str, vocabulary: Container[str]) -> list[str]:
    """The words with their punctuation. A script without spaces is divided into words of ``vocabulary``."""
    tokens: list[str] = []
    for token in _AFTER_WIDE_MARK.sub(r"\1 ", unicodedata.normalize("NFC", text)).split():
        if _UNSPACED.search(token):
            tokens += _segmented(token, vocabulary)
        elif tokens and not _is_word(token) and token[0] in _STOPS + ",;:»":  # French sets these apart
            tokens[-1] += f" {token}"
        else:
            tokens.append(token)
    return tokens


def _whole_sentences(tokens: Sequence[str]) -> Iterator[Sequence[str]]:
    start = 0
    for end, token in enumerate(tokens, 1):
        following = "".join(tokens[end : end + 1]).lstrip(_CLOSERS + "(")
        is_stop = _ENDS_SENTENCE.search(token.replace(" ", "")) and not _ABBREVIATION.fullmatch(token)
        # Some people write no capitals at all, and their sentences end too.
        has_capital = any(map(str.isupper, tokens[start]))
        if not following or (is_stop and not (following[0].islower() and has_capital)):
            yield tokens[start:end]
            start = end


def _pieces(tokens: Sequence[str]) -> Iterator[Sequence[str]]:
    """A long sentence is cut at the end of the clause nearest its middle, or else in the middle."""
    if len(tokens) <= MOST_WORDS:
        yield tokens
        return
    middle = len(tokens) // 2
    margin = max(_FEWEST_WORDS, len(tokens) // 10)
    ends = [at for at in range(margin, len(tokens) - margin + 1) if _ENDS_CLAUSE.search(tokens[at - 1])]
    cut = min(ends, key=lambda at: abs(at - middle), default=middle)
    yield from _pieces(tokens[:cut])
    yield from _pieces(tokens[cut:])


def read_prose(path: PathLike) -> str:
    """Ordinary writing, or a Kaldi ``text`` file without its utterance ids."""
    text = read_text(path)
    if not _is_word(text):
        raise bad_file(path, "has no words", "Give a text file of ordinary writing")
    lines = [line for line in text.split("\n") if line.strip()]
    return _UTTERANCE_ID.sub("\n", text) if len(lines) > 1 and all(map(_UTTERANCE_ID.match, lines)) else text


def whole_sentences(text: str, vocabulary: Container[str] = ()) -> list[Sequence[str]]:
    """The tokens of each, as they were written and in order."""
    return [each for block in _blocks(text) for each in _whole_sentences(tokens_of(block, vocabulary))]


def split_prose(text: str, vocabulary: Container[str] = ()) -> list[str]:
    """Sentences, and pieces of long ones, as they were written and in order.

    Chinese, Japanese, Thai and the like get spaces between the words of ``vocabulary``, as transcripts need.
    """
    return [
        " ".join(piece)
        for sentence in whole_sentences(text, vocabulary)
        for piece in _pieces(sentence)
        if any(map(_is_word, piece))
    ]
