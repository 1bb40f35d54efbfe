"""``make-grammar``: a lang dir whose grammar is a list of commands."""

import math
import shutil

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.fst import Fst, write_fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_rows
from kaldi_ec.jobs.manifest import MANIFEST
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.models.lang_files import LANG_FILES

# mkgraph.sh would trust the old grammar's tmp/LG.fst, and rescoring scripts its G.carpa.
_STALE = ("G.*", "tmp", "log", MANIFEST)


def _read_commands(path: PathLike, lang: Lang) -> list[tuple[int, ...]]:
    """The distinct lines of the file, as word ids."""
    commands = set()
    for line, tokens in read_rows(path):
        words = lang.speller.spell_all(tokens)
        for word in words:
            if not lang.word_ids.get(word) or word in ("#0", "<s>", "</s>"):
                problem = f"{word} is not a word of {lang.path / 'words.txt'}"
                raise bad_file(path, problem, "Add it to the lexicon, or spell it as the lexicon does", line)
        commands.add(tuple(lang.word_ids[word] for word in words))
    if not (found := sorted(commands - {()})):
        raise bad_file(path, "lists no commands", "Write one on each line")
    return found


def make_grammar(commands: PathLike, lang: PathLike, out_lang: PathLike) -> None:
    """Copy a lang dir with a ``G.fst`` that accepts one command, each equally likely.

    Args:
        commands: A text file with a command on each line.
        lang: A lang dir that has the commands' words.
        out_lang: The lang dir to write.
    """
    source = Lang(lang)
    strings = _read_commands(commands, source)
    states: dict[tuple[int, ...], int] = {(): 0}  # a tree of prefixes, so that G is deterministic
    for string in strings:
        for length in range(1, len(string) + 1):
            states.setdefault(string[:length], len(states))
    arcs = [(states[p[:-1]], state, p[-1], p[-1], 0.0) for p, state in states.items() if p]
    grammar = Fst.from_arcs(arcs, {states[string]: math.log(len(strings)) for string in strings})
    with output_dir(out_lang, "make_grammar", [commands, lang], LANG_FILES) as out:
        if out.is_relative_to(source.path.resolve()):
            raise bad_file(out_lang, f"lies inside {lang}", "Give a directory beside it")
        stale = shutil.ignore_patterns(*_STALE)
        shutil.copytree(source.path, out, ignore=stale, copy_function=shutil.copyfile, dirs_exist_ok=True)
        for folder in (out, *(entry for entry in out.rglob("*") if entry.is_dir())):
            folder.chmod(folder.stat().st_mode | 0o700)  # copies of read-only directories are read-only
        write_fst(out / "G.fst", grammar.sorted_by("ilabel"))
