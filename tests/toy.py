"""A tiny made-up task: phone strings of invented speakers, with known confusions."""

from types import SimpleNamespace

import numpy as np

import kaldi_ec

LEXICON = {
    "CAP": "K AE1 P",
    "TAP": "T AE1 P",
    "CAPE": "K EY1 P",
    "KEY": "K IY1",
    "GATE": "G EY1 T",
    "DATE": "D EY1 T",
    "GOAT": "G OW1 T",
    "DOUGH": "D OW1",
    "SEA": "S IY1",
    "SHE": "SH IY1",
    "SEAT": "S IY1 T",
    "FEET": "F IY1 T",
    "IT'S": "IH0 T S",
    "CAFÉ": "K AE0 F EY1",
}
# A chain of shifts: no phone is lost, so a learner can undo all of it, and fuzzy matching cannot.
HABITS = {
    "spk1": {"K": "T", "T": "P", "P": "K"},
    "spk2": {"S": "SH", "SH": "F", "F": "S", "G": "D", "D": "G"},
}
POOL_HABITS = {f"pool{n}": {"IY": "IH"} for n in range(4)}


def arpa(words):
    ones = [f"{-np.log10(len(words) + 1):.4f}\t{word}\t0.05" for word in words]
    head = f"\\data\\\nngram 1={len(words) + 2}\nngram 2=1\n\n\\1-grams:\n-0.6\t</s>\n-99\t<s>\t0\n"
    return head + "\n".join(ones) + f"\n\n\\2-grams:\n-0.9\t<s> {words[0]}\n\n\\end\\\n"


def write_data(folder, habits, size, seed):
    rng, tables = np.random.default_rng(seed), {"text": [], "utt2spk": [], "phones": []}
    for speaker, habit in habits.items():
        for index in range(size):
            words = rng.choice(list(LEXICON), 3)
            phones = [phone.rstrip("01") for word in words for phone in LEXICON[word].split()]
            heard = [habit.get(phone, phone) for phone in phones if rng.random() > 0.03]
            heard += ["AE"] * (rng.random() < 0.2)
            for name, fields in zip(tables, (words, [speaker], heard)):
                tables[name].append(" ".join([f"{speaker}-{seed}-{index:02}", *fields]) + "\n")
    folder.mkdir(parents=True)
    for name, lines in tables.items():
        (folder / name).write_text("".join(lines), encoding="utf-8")
    return folder


def build(root):
    (root / "lexicon.txt").write_text("".join(f"{w} {p}\n" for w, p in LEXICON.items()), encoding="utf-8")
    (root / "lm.arpa").write_text(arpa(list(LEXICON)), encoding="utf-8")
    toy = SimpleNamespace(root=root, lang=root / "lang", prior=root / "prior", model=root / "model")
    kaldi_ec.prepare_lang(root / "lexicon.txt", root / "lm.arpa", toy.lang)
    toy.pool = write_data(root / "pool", POOL_HABITS, 12, 0)
    toy.adapt, toy.test = (
        write_data(root / name, HABITS, 20, n) for n, name in enumerate(("adapt", "test"), 1)
    )
    kaldi_ec.train_prior(toy.pool, toy.lang, toy.pool / "phones", toy.prior)
    kaldi_ec.train(toy.adapt, toy.lang, toy.adapt / "phones", toy.model, prior=toy.prior)
    return toy


def wer(toy, model, out, **options):
    kaldi_ec.decode(model, toy.test, toy.lang, toy.test / "phones", out, **options)
    return kaldi_ec.score(toy.test / "text", out)[0].wer


def table(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{key} {value}\n" for key, value in rows.items()), encoding="utf-8")
    return path


def strings_data(folder, said):
    """A data dir of one speaker, from pairs of words and what was heard."""
    for name, values in zip(("text", "phones", "utt2spk"), (*zip(*said), ["s"] * len(said))):
        table(folder / name, {f"s-{at:03}": value for at, value in enumerate(values)})
    return folder


def lang_of(root, lexicon, **options):
    """With all words equally likely."""
    (root / "lm.arpa").write_text(arpa(list(lexicon)).replace("-0.9\t<s>", "-9\t<s>"), encoding="utf-8")
    kaldi_ec.prepare_lang(table(root / "lexicon.txt", lexicon), root / "lm.arpa", root / "lang", **options)
    return root / "lang"


def words_of(root, lang, adapt, heard):
    """Trains on pairs of words and what was heard, and decodes more that was heard."""
    adapt, test = strings_data(root / "adapt", adapt), strings_data(root / "test", [("", h) for h in heard])
    kaldi_ec.train(adapt, lang, adapt / "phones", root / "model", method="context")
    kaldi_ec.decode(root / "model", test, lang, test / "phones", root / "out", unsupervised=False)
    return [line.partition(" ")[2] for line in (root / "out/text").read_text(encoding="utf-8").splitlines()]
