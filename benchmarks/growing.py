"""A profile that grows, with a published model: more recordings, words by spelling, and one's own text."""

import shutil
from collections import Counter
from pathlib import Path

import numpy as np

import accents
import dysarthric
import kaldi_ec
from common import parser, print_table, run_parts, subset
from dysarthric import MODEL, add_inputs
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.text import read_table, write_rows
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.formats.vosk_writing import write_grammar_fst
from kaldi_ec.graph.g2p import G2p
from kaldi_ec.graph.word_use import grammar_use
from kaldi_ec.profile.base_dirs import BaseDirs
from kaldi_ec.scoring.confidence import right_words
from kaldi_ec.scoring.wer import sum_errors
from personalize import HOME, audio, measured, transcribed

COMMON_WORDS = 1000  # are never removed: nobody adds those


def empty() -> Path:
    (HOME / "empty").mkdir(exist_ok=True)
    return HOME / "empty"


def seconds(data: str) -> dict[str, float]:
    return {utt: len(wave.samples) / wave.rate for utt, wave in Audio(data).items()}


def learned(model: Path, data: Path | str, name: str, *options: object) -> Path:
    """A profile that an earlier part or benchmark has made is taken as it is."""
    if not (HOME / name).exists():
        measured("--nj=2", *options, model, data, HOME / name)
    return HOME / name


def more_recordings(arguments) -> None:
    parts = dysarthric.enter(arguments)
    first = read_table("data/adapt34/utt2spk")
    rest = subset("data/adapt", HOME / "rest", utts=read_table("data/adapt/text").keys() - first.keys())
    order = np.random.default_rng(0).permutation(list(first)).tolist()
    ten = [utt for name in parts for utt in [each for each in order if first[each] == [name]][:10]]
    sets = {"10 recordings": subset("data/adapt34", HOME / "ten_each", utts=ten), "`adapt34`": "data/adapt34"}
    profiles = {
        title: learned(MODEL, data, name) for (title, data), name in zip(sets.items(), ("ten", "adapt34"))
    }
    profiles["then the rest of `adapt`"] = learned(dysarthric.PROFILE, rest, "grown")
    profiles["all of `adapt` at once"] = learned(MODEL, "data/adapt", "adapt")
    minutes = [
        sum(seconds(data).values()) / 60 / len(parts) for data in (*sets.values(), "data/adapt", "data/adapt")
    ]
    dysarthric.show(
        {
            f"{title}, {own:.1f} minutes a speaker": transcribed(profile, Path(dysarthric.TEST), nj=2)
            for (title, profile), own in zip(profiles.items(), minutes)
        }
    )


def advice(arguments) -> None:
    """Each speaker's 15 advised prompts among those of ``adapt``, against random ones that take as long."""
    parts = dysarthric.enter(arguments)
    text = read_table("data/adapt/text")
    speakers = read_table("data/adapt/utt2spk")
    lengths = seconds("data/adapt")
    chosen: dict[str, list[str]] = {"advised": [], "random": []}
    for name in parts:
        of_prompt = {" ".join(words): utt for utt, words in text.items() if speakers[utt] == [name]}
        write_rows(HOME / "offered", ([each] for each in of_prompt))
        advised = [
            of_prompt[each]
            for each in kaldi_ec.prompts(MODEL, text=HOME / "offered", count=15)
            if each in of_prompt
        ]
        order = np.random.default_rng(0).permutation(list(of_prompt.values())).tolist()
        so_far = np.cumsum([lengths[utt] for utt in order])
        chosen["advised"] += advised
        chosen["random"] += order[: 1 + np.abs(so_far - sum(lengths[utt] for utt in advised)).argmin()]
    systems = {}
    for title, utts in chosen.items():
        profile = learned(MODEL, subset("data/adapt", HOME / title, utts=utts), f"{title}.profile")
        title += f": {len(utts)} recordings, {sum(lengths[utt] for utt in utts) / 60:.1f} minutes"
        systems[title] = transcribed(profile, Path(dysarthric.TEST), nj=2)
    dysarthric.show(systems)


def spelling(arguments) -> None:
    """Of 2,000 random words that are held out of the lexicon. Any of a word's pronunciations is right."""
    dysarthric.enter(arguments)
    lang = BaseDirs.given(MODEL, None, None, empty().parent).lang
    lexicon: dict[str, list[tuple[str, ...]]] = {}
    for word, phones, _ in lang.pronunciations:
        if lang.silence.isdisjoint(phones):
            lexicon.setdefault(lang.words[word], []).append(
                tuple(lang.marks.plain(lang.phones[p]) for p in phones)
            )
    held = set(np.random.default_rng(0).choice(list(lexicon), 2000, replace=False).tolist())
    g2p = G2p((word, phones) for word, own in lexicon.items() if word not in held for phones in own)
    is_right = [[each.phones in lexicon[word] for each in g2p.guesses(word)[:3]] for word in held]
    shares = [100 * float(np.mean([any(each[:size]) for each in is_right])) for size in (1, 3)]
    print_table(("% right", "the first guess", "one of three"), [("2,000 words", *shares)])


def without_words(words: set[str], out: Path) -> Path:
    shutil.copytree(MODEL, out, dirs_exist_ok=True)
    grammar, symbols = read_vosk_fst(out / "graph/Gr.fst")
    kept = {label: word for label, word in symbols.items() if word not in words}
    is_kept = np.isin(grammar.arcs["olabel"], [0, *kept])
    smaller = Fst.from_arrays(grammar.start, grammar.src[is_kept], grammar.arcs[is_kept], grammar.final)
    write_grammar_fst(out / "graph/Gr.fst", smaller, kept)
    return out


def restored_words(arguments) -> None:
    """Half of the test's words beyond the commonest leave the model, and come back by spelling alone."""
    accents.enter(arguments)
    said = {
        utt: [word.lower() for word in words] for utt, words in read_table(f"{accents.TEST}/text").items()
    }
    lang = BaseDirs.given(MODEL, None, None, empty().parent).lang
    common = {lang.words[word] for word in np.argsort(-grammar_use(lang).share)[:COMMON_WORDS].tolist()}
    rarer = sorted({word for words in said.values() for word in words if word in lang.word_ids} - common)
    removed = set(np.random.default_rng(0).choice(rarer, len(rarer) // 2, replace=False).tolist())
    write_rows(HOME / "removed", ([word] for word in sorted(removed)))
    smaller = without_words(removed, HOME / "smaller")
    rows = []
    for title, model in (
        ("the model", MODEL),
        ("without them", smaller),
        ("added back", learned(smaller, empty(), "restored", "--words", HOME / "removed")),
    ):
        kaldi_ec.transcribe(model, audio(accents.TEST, has_text=False), HOME / "words_decode", nj=2)
        counts: Counter[tuple[bool, bool]] = Counter()
        for utt, found in read_table(HOME / "words_decode/text").items():
            counts.update(
                zip((word in removed for word in said[utt]), map(bool, right_words(found, said[utt])))
            )
        others = counts[False, True] + counts[False, False]
        (score,) = kaldi_ec.score(accents.TEST, HOME / "words_decode")
        untouched = sum_errors(score.utterances[utt] for utt in said if removed.isdisjoint(said[utt]))
        rows.append(
            (
                title,
                f"{counts[True, True]} of {counts[True, True] + counts[True, False]}",
                100 * counts[False, False] / others,
                score.wer,
                untouched.wer,
            )
        )
    columns = ("times recognised", "% of other words missed", "% WER", "of sentences with none of them")
    print_table((f"{len(removed)} words", *columns), rows)


def own_text(arguments) -> None:
    """The text is the transcripts of ``ocean``'s pool and training speakers, less every test prompt."""
    accents.enter(arguments)
    tested = {tuple(words) for words in read_table("data/dev/text").values()}
    written = [words for name in ("pool", "am") for words in read_table(f"data/{name}/text").values()]
    write_rows(
        text := (HOME / "own_text").absolute(), (words for words in written if tuple(words) not in tested)
    )
    test = audio(accents.TEST, has_text=False)
    profile = learned(MODEL, audio(accents.ADAPT), "together")
    profiles = {"without": profile, "with `--text`": learned(profile, empty(), "with_text", "--text", text)}
    accents.show(
        {
            title: kaldi_ec.score(accents.TEST, transcribed(each, test, nj=2))[0]
            for title, each in profiles.items()
        }
    )
    dysarthric.enter(arguments)
    profile = learned(MODEL, "data/adapt34", dysarthric.PROFILE.name)
    profiles = {"without": profile, "with `--text`": learned(profile, empty(), "with_text", "--text", text)}
    dysarthric.show(
        {title: transcribed(each, Path(dysarthric.TEST), nj=2) for title, each in profiles.items()}
    )


def main() -> None:
    options = add_inputs(parser(__doc__))
    options.add_argument(
        "--speechocean", type=lambda path: Path(path).resolve(), required=True, help="the corpus"
    )
    run_parts(options, (more_recordings, advice, spelling, restored_words, own_text))


if __name__ == "__main__":
    main()
