"""The report's time and size, and whether its two kinds of advice hold on held-out speech."""

import logging
from collections import Counter
from pathlib import Path

import numpy as np

import kaldi_ec
from common import cpu_seconds, enter_pack, parser, print_table
from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.correct.confusion_dir import load_model
from kaldi_ec.correct.inputs import CorrectionInputs
from kaldi_ec.correct.training.examples import group_by_speaker
from kaldi_ec.correct.training.learning import ConfusionCounter
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import write_rows
from kaldi_ec.report.confusable import Confusable
from kaldi_ec.report.prompts import Prompt, PromptChooser
from kaldi_ec.report.results import result
from kaldi_ec.report.words import WordStats

OUT = Path("exp/report")
LANG = "data/lang"
FIRST_PASS = "exp/tri3/decode_dev"
TRIALS, START = 10, 10
BANDS = (0.0, 0.1, 0.25, 0.5)  # of overlap
BIG = 130_000


def once(name, stage, *arguments, **options):
    """A stage's output, kept between runs."""
    if not (OUT / name).exists():
        stage(*arguments, OUT / name, **options)
    return OUT / name


def predicted_mistakes(model_dir, data, hyp):
    """The test set's substitutions: among the listed pairs, by whose list it is; and by overlap."""
    lang = Lang(LANG)
    vocabulary = Vocabulary(lang)
    model = load_model(model_dir, vocabulary)
    confusable = Confusable(model.inventory, WordStats(lang, vocabulary))
    (system,) = kaldi_ec.score(data, hyp, lang=LANG)
    speech = read_data_dir(data)
    text = speech.transcripts()

    def overlaps(name):
        speaker, policy = model.speaker(name)
        return confusable.overlaps(model.estimator.rates(speaker.counts, policy.settings))

    unadapted = confusable.ranked(overlaps(None), None)
    caught, mixed, chances = np.zeros(2, int), np.zeros(len(BANDS)), np.zeros(len(BANDS))
    for name, utts in speech.spk2utt.items():
        found, own = result(system, None, utts), overlaps(name)
        for index, listed in enumerate((confusable.ranked(own, None), unadapted)):
            caught[index] += sum(found.mixed_up(pair.first, pair.second) for pair in listed)
        said, band = Counter(word for utt in utts for word in text[utt]), np.digitize(own, BANDS) - 1
        np.add.at(mixed, band, [found.mixed_up(*pair) for pair in confusable.pairs])
        np.add.at(chances, band, [said[first] + said[second] for first, second in confusable.pairs])
    return system.total.substitutions, *caught, *(1000 * mixed / chances)


def prompt_gains(prior):
    """What more recordings add to the test phones' log-likelihood: advised, or random ones as long."""
    adapt, test = (
        CorrectionInputs(f"data/{name}", LANG, f"data/{name}/phones") for name in ("adapt100", "test")
    )
    model, words = load_model(prior, adapt.vocabulary), WordStats(adapt.lang, adapt.vocabulary)
    learner, edits = ConfusionCounter(model.inventory), model.transducer(None)
    spellings = adapt.vocabulary.spellings(model.inventory)
    offered, held_out = (group_by_speaker(x.examples(model.inventory, spellings)) for x in (adapt, test))
    rows = []
    for name, examples in offered.items():
        truth = learner.count(held_out[name], edits).only(Event.HEARD)
        real = truth.rows[:, 1] > 0
        counts = {e.utt: learner.count([e], edits) for e in examples if e.reference}
        prompts = {
            e.utt: Prompt(e.utt, [adapt.lang.words[w] for w in e.words]) for e in examples if e.reference
        }
        size = {utt: sum(len(words.phones[w]) for w in prompt.words) for utt, prompt in prompts.items()}

        def fit(utts, counts=counts, truth=truth, real=real):
            rates = model.estimator.rates(Counts.total(counts[utt] for utt in utts), model.unseen.settings)
            logs = np.log(rates.recognised[truth.rows[real, 1], truth.rows[real, 2]])
            return np.average(logs, weights=truth.weight[real])

        gains = []
        for seed in range(TRIALS):
            order = np.random.default_rng(seed).permutation(list(counts)).tolist()
            start, rest = order[:START], order[START:]
            chooser = PromptChooser(model.inventory, words, [prompts[utt] for utt in rest])
            advice = chooser.advise(Counts.total(counts[utt] for utt in start))
            advised = [choice.text for choice in advice.choices]
            budget = sum(size[utt] for utt in advised)
            as_long = rest[: int(np.searchsorted(np.cumsum([size[utt] for utt in rest]), budget)) + 1]
            gains.append(
                [fit(start + more) - fit(start) for more in (advised, rest[: len(advised)], as_long)]
            )
            gains[-1].append(len(as_long))
        *means, needed = np.mean(gains, axis=0)
        rows.append((name, *(f"{mean:.3f}" for mean in means), f"{needed:.0f}"))
    return rows


def write_big_lang(out):
    """Random words in the pack's phones, under a unigram: more contexts than any real lexicon has."""
    lang, rng = Lang(LANG), np.random.default_rng(0)
    known = WordStats(lang, Vocabulary(lang)).phones
    phones = sorted({phone for each in known.values() for phone in each})
    made = {f"W{k}": rng.choice(phones, rng.integers(3, 11)) for k in range(BIG - len(known))}
    lexicon = known | made
    write_rows(OUT / "lexicon.txt", ([word, *each] for word, each in lexicon.items()))
    grams = [(f"{-np.log10(12 * rank):.4f}", word) for rank, word in enumerate(["</s>", *lexicon], 1)]
    head = [["\\data\\"], [f"ngram 1={len(grams) + 1}"], [], ["\\1-grams:"], [-99, "<s>"]]
    write_rows(OUT / "lm.arpa", [*head, *grams, [], ["\\end\\"]])
    kaldi_ec.prepare_lang(OUT / "lexicon.txt", OUT / "lm.arpa", out)


def cost(*arguments, **options):
    page = OUT / "report.html"
    seconds = cpu_seconds(lambda: kaldi_ec.write_report(*arguments, out=page, **options))
    return f"{seconds:.1f}", f"{page.stat().st_size / 1e6:.1f}"


def main():
    arguments = parser(__doc__).parse_args()
    logging.disable(logging.WARNING)
    enter_pack(arguments, "torgo")
    prior = once("prior", kaldi_ec.train_prior, "data/pool", LANG, "data/pool/phones")
    model = once("model", kaldi_ec.train, "data/adapt34", LANG, "data/adapt34/phones", prior=prior)
    words = once("decode", kaldi_ec.decode, model, "data/test", LANG, "data/test/phones")
    costs = [("torgo, 4 speakers", *cost("data/test", LANG, words, model=model))]
    caught = [("torgo", *predicted_mistakes(model, "data/test", words))]
    print_table(
        ["speaker", "advised", "as many random", "random, as long", "that takes"], prompt_gains(prior)
    )

    enter_pack(arguments, "ocean")
    phones, options = "exp/tri3/decode_phone_dev", {"method": "context", "realign": False}
    model = once("model", kaldi_ec.train, "data/dev_a", LANG, phones, first_pass=FIRST_PASS, **options)
    words = once("decode", kaldi_ec.decode, model, "data/dev_b", LANG, phones, first_pass=FIRST_PASS)
    caught.append(("ocean", *predicted_mistakes(model, "data/dev_b", FIRST_PASS)))
    bands = [f"per 1,000 at overlap {low:.0%}+" for low in BANDS]
    print_table(["pack", "substitutions", "in own list", "in unadapted list", *bands], caught)
    costs.append(("ocean, 47 speakers", *cost("data/dev_b", LANG, FIRST_PASS, words, model=model)))
    big = once("big_lang", write_big_lang)
    costs.append((f"the same model, {BIG:,} words", *cost("data/dev_b", big, model=model)))
    print_table(["report", "CPU seconds", "MB"], costs)


if __name__ == "__main__":
    main()
