"""The ways to say a numeral, a time or an amount, in the words of a vocabulary and in its language.

Number words are those of Unicode's CLDR. A model does not state its language, so it is taken to be the one
whose number words the vocabulary has.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property
from itertools import islice, product
from typing import Any

_PROBES = (*range(21), *range(30, 100, 10))
_COMMON = ("en", "de", "fr", "es", "pt", "it", "nl", "ru", "zh", "ja", "hi", "fa", "no", "id")  # win ties
_MAX_READINGS = 12
_MAX_DIGITS = 12  # longer numbers are read digit by digit
_DECIMAL_POINT = ("en", "zh", "ja", "ko", "hi", "he", "th", "fil")  # the others write a decimal comma
# What may stand between hours and minutes, the usual one first; and what follows a full hour.
_CLOCK = {
    "en": (("",), ("o'clock", "")),
    "de": (("uhr", ""), ("uhr",)),
    "nl": (("uur", ""), ("uur",)),
    "fr": (("heures", "heure"), ("heures", "heure")),
    "es": (("y", ""), ("", "en punto")),
    "ca": (("i", ""), ("",)),
    "it": (("e", ""), ("",)),
    "pt": (("e", "horas e"), ("horas", "")),
    "ru": (("",), ("ноль ноль", "часов", "часа", "")),
    "zh": (("点",), ("点",)),
    "ja": (("時",), ("時",)),
    "ko": (("시",), ("시",)),
}
_SIGNS = {
    "%": "en:percent en:per-cent de:prozent nl:procent fr:pour-cent es:por-ciento it:per-cento pt:por-cento "
    "ru:процентов ru:процента ru:процент",
    "$": "en:dollars en:dollar de:dollar nl:dollar fr:dollars es:dólares it:dollari pt:dólares ru:долларов",
    "€": "en:euros en:euro de:euro nl:euro fr:euros es:euros it:euro pt:euros ru:евро",
    "£": "en:pounds en:pound de:pfund fr:livres es:libras",
    "°": "en:degrees en:degree de:grad nl:graden fr:degrés es:grados it:gradi pt:graus ru:градусов",
}
_ENGLISH_FRACTIONS = {
    "1/2": ("a half", "one half", "half"),
    "1/4": ("a quarter",),
    "3/4": ("three quarters",),
}
_NUMBER = r"[0-9]+(?:[.,][0-9]+)*"
_TIME = re.compile(r"([01]?[0-9]|2[0-4])(?::|h|\.(?=..[ap]))([0-5][0-9])(?:([ap])\.?m)?")
_HOUR = re.compile(r"(1[0-2]|[1-9])([ap])\.?m")
_ORDINAL = re.compile(r"([0-9]{1,6})(?:st|nd|rd|th|er|re|e|ème|de|te|ste|ten|\.?[ºª]|-?(?:й|я|е|го|му|м))")
_TELEPHONE = re.compile(r"([0-9]{1,3}\)?-)*[0-9]{3}-[0-9]{4}")
_AMOUNT = re.compile(rf"([$€£]?)({_NUMBER})([%$€£°]?)")


@cache
def _engine(language: str) -> Any:
    from unicode_rbnf import RbnfEngine

    return RbnfEngine.for_language(language)


def _spelled(language: str, number: int | str, purpose: str = "CARDINAL") -> list[str]:
    """In every gender and case, the plain form first. Soft hyphens mark the parts of a compound."""
    from unicode_rbnf import FormatOptions, FormatPurpose
    from unicode_rbnf.engine import RbnfError

    try:
        found = _engine(language).format_number(
            number, FormatPurpose[purpose], options=FormatOptions.PRESERVE_SOFT_HYPENS
        )
    except (RbnfError, ValueError, ArithmeticError, RecursionError):
        return []
    return list(dict.fromkeys([found.text, *found.text_by_ruleset.values()]))


@cache
def _probe_words() -> dict[str, list[str]]:
    from unicode_rbnf import RbnfEngine

    languages = dict.fromkeys([*_COMMON, *RbnfEngine.get_supported_languages()])
    return {each: [text for number in _PROBES for text in _spelled(each, number)[:1]] for each in languages}


def _joined(*parts: Sequence[str]) -> list[str]:
    """One choice from each part, in a row."""
    return [" ".join(each) for each in islice(product(*parts), 4 * _MAX_READINGS)]


def _letters(word: str) -> list[str]:
    """A word; and if it is short, as in "mp3", its letters one by one."""
    return [word, " ".join(word)] if len(word) <= 3 else [word]


def _is_syllable(char: str) -> bool:
    """Whether it is of a script that puts no spaces between words."""
    return unicodedata.east_asian_width(char) == "W"


class Numerals:
    """``find`` gives the vocabulary's spelling of a word, or None."""

    def __init__(self, find: Callable[[str], str | None]) -> None:
        self._find = find

    @cached_property
    def language(self) -> str:
        probes = _probe_words()
        known = {each: sum(bool(self._words(text)) for text in texts) for each, texts in probes.items()}
        # A large vocabulary of any language may have English words too.
        whole = [each for each, count in known.items() if count == len(_PROBES) and not each.startswith("en")]
        return whole[0] if whole else max(known, key=known.__getitem__)

    def readings(self, token: str) -> list[list[str]]:
        """Those of a token with digits that the vocabulary has the words for, the likeliest first."""
        token = "".join(str(unicodedata.decimal(char, char)) for char in token.lower())
        bare = re.sub(r"^[^\w$€£]+|[^\w%$€£°]+$", "", token)
        texts = self._texts(bare)
        if token.endswith(f"{bare}.") and bare.isdecimal() and self.language != "en":
            texts = [*texts[:1], *_spelled(self.language, bare[:_MAX_DIGITS], "ORDINAL"), *texts[1:]]
        if token.startswith((f"-{bare}", f"−{bare}")) and re.fullmatch(r"[1-9][0-9]{0,8}", bare):
            texts = [*_spelled(self.language, -int(bare)), *texts]
        found = dict.fromkeys(tuple(words) for words in map(self._words, texts) if words)
        return [list(words) for words in found][:_MAX_READINGS]

    def _words(self, text: str) -> list[str] | None:
        """The text as words of the vocabulary, with compounds split as little as possible."""
        words = []
        for compound in text.split():
            pieces = re.split(r"(?<=[-\xad])", compound)
            if all(map(_is_syllable, compound)):
                pieces = list(compound)
            fewest: dict[int, list[str]] = {0: []}  # by the number of pieces that they cover
            for end in range(1, len(pieces) + 1):
                ways = (
                    [*before, word]
                    for begin, before in fewest.items()
                    if (word := self._find("".join(pieces[begin:end]).replace("\xad", "").strip("-")))
                )
                if way := min(ways, key=len, default=[]):
                    fewest[end] = way
            if len(pieces) not in fewest:
                return None
            words += fewest[len(pieces)]
        return words

    def _texts(self, token: str) -> list[str]:
        is_english = self.language == "en"
        if match := _TIME.fullmatch(token):
            return _joined(
                self._times(int(match[1]), int(match[2]), bool(match[3])), self._half_day(match[3])
            )
        if match := _HOUR.fullmatch(token):
            return _joined(self._number(match[1]), self._half_day(match[2]))
        if match := _ORDINAL.fullmatch(token):
            return _spelled(self.language, int(match[1]), "ORDINAL")
        if match := _AMOUNT.fullmatch(token):
            return self._amount(match[2], match[1] or match[3])
        if is_english and (match := re.fullmatch(r"([0-9]{1,3}0)['’]?s", token)):
            return [re.sub("y$", "ie", each) + "s" for each in self._number(match[1])]
        if is_english and token in _ENGLISH_FRACTIONS:
            return list(_ENGLISH_FRACTIONS[token])
        if match := re.fullmatch(rf"({_NUMBER})°([cf])", token):
            return _joined(self._amount(match[1], "°"), ["", "celsius" if match[2] == "c" else "fahrenheit"])
        if _TELEPHONE.fullmatch(token):
            return self._digits(filter(str.isdecimal, token))
        parts = re.findall(r"[0-9]+|[^\W0-9_]+", token)
        return _joined(*(self._number(part) if part.isdecimal() else _letters(part) for part in parts))

    def _half_day(self, letter: str | None) -> list[str]:
        return [f"{letter} m", f"{letter}m", f"{letter}.m.", f"{letter}. m."] if letter else [""]

    def _times(self, hour: int, minute: int, has_half_day: bool) -> list[str]:
        between, after = _CLOCK.get(self.language, (("",), ("",)))
        hours = _spelled(self.language, hour)[:3]
        is_english = self.language == "en"
        if self.language == "de" and hour == 1:
            hours = ["ein", *hours]
        if self.language in ("fr", "es", "it", "pt", "ca"):  # the hour is feminine
            hours = sorted(hours, key=lambda each: not each.endswith(("une", "una", "uma", "duas")))
        if is_english and hour > 12:
            hours += _spelled("en", hour - 12)
        if not minute:
            return _joined(hours, [""] if has_half_day else after)
        minutes = _spelled(self.language, minute)[:1]
        if not is_english:
            return _joined(hours, between, minutes)
        texts = _joined(hours, ["oh", "zero", ""] if minute < 10 else [""], minutes)
        part = {15: ["quarter", "a quarter"], 30: ["half"], 45: ["quarter", "a quarter"]}.get(minute)
        if minute <= 30:
            return texts + _joined(part or minutes, ["past"], _spelled("en", hour % 12 or 12))
        return texts + _joined(part or _spelled("en", 60 - minute), ["to"], _spelled("en", hour % 12 + 1))

    def _amount(self, number: str, sign: str) -> list[str]:
        if not sign:
            return self._number(number)
        names = [each.partition(":") for each in _SIGNS[sign].split()]
        units = [name.replace("-", " ") for language, _, name in names if language == self.language]
        whole, cents = re.fullmatch(r"(.*?)(?:[.,]([0-9]{2}))?", number).groups("")  # type: ignore[union-attr]
        if sign in "%°" or not cents:
            whole = number
            cents = "00"
        if whole == "1":
            units.sort(key=lambda each: each.endswith(("s", "ов", "а")))
        amounts = _joined(self._number(whole, may_be_year=False), units)
        if cents == "00":
            return amounts
        small = _spelled(self.language, int(cents))[:1]
        return _joined(amounts[:1], small) + _joined(amounts[:1], ["and"], small, ["cents", "pence"])

    def _digits(self, digits: Iterable[str]) -> list[str]:
        text = " ".join(text for digit in digits for text in _spelled(self.language, int(digit))[:1])
        return [text, text.replace("zero", "oh")] if self.language == "en" else [text]

    def _number(self, number: str, may_be_year: bool = True) -> list[str]:
        if not number.isdecimal():
            return self._with_marks(number)
        if len(number) > _MAX_DIGITS:
            return self._digits(number)
        value = int(number)
        texts = _spelled(self.language, value)
        if self.language == "en":
            with_and = re.sub(
                r"(hundred|thousand) (?!(\S+ )?(hundred|thousand|million))", r"\1 and ", texts[0]
            )
            texts = [
                texts[0],
                with_and,
                *(re.sub("^one (?=[htm])", "a ", each) for each in (texts[0], with_and)),
            ]
        if may_be_year and 1100 <= value < 2100:
            texts = _spelled(self.language, value, "YEAR")[:1] + texts
        if self.language == "en" and len(number) == 3 and value % 100 >= 10:
            texts += _joined(_spelled("en", value // 100), _spelled("en", value % 100))  # a room or a bus
        digits = self._digits(number)
        return digits + texts if number[0] == "0" else texts[: _MAX_READINGS - 2] + digits

    def _with_marks(self, number: str) -> list[str]:
        """A number with points or commas, which may group its thousands or begin a fraction."""
        grouped = []
        if re.fullmatch(r"[1-9][0-9]{0,2}([.,])[0-9]{3}(\1[0-9]{3})*", number):
            grouped = self._number(re.sub("[.,]", "", number), may_be_year=False)
        whole, mark, fraction = re.split("([.,])(?=[0-9]+$)", number)
        if mark in whole:  # a date or a version, unless they are thousands
            return grouped or _joined(*(self._number(part)[:2] for part in re.split("[.,]", number)))
        decimal = []
        if point := _spelled(self.language, "0.5"):
            words = " ".join(point[0].split()[1:-1]) or point[0][1:-1]
            fractions = self._digits(fraction)[:2] + self._number(fraction)[:1]
            decimal = _joined(
                self._number(re.sub("[.,]", "", whole), may_be_year=False)[:1], [words], fractions
            )
        if (mark == ".") == (self.language in _DECIMAL_POINT):
            return decimal + grouped
        return grouped or decimal
