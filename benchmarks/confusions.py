"""The papers' claim on their kind of speaker: what a model of confusions adds to an adapted recogniser.

No guard is asked. Each error model is learned from held-out phone decodes of ``adapt34``, with the other
speakers as its pool, and is used at the default weight.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial

from common import parser
from dysarthric import MODEL, PROFILE, add_inputs, enter, in_parallel, show, text_file
from kaldi_ec.confusion.counts import FROM_ALIGNED
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.settings import ALONE, Settings, Weights
from kaldi_ec.correct.training.held_out import DEFAULT_SCALE
from kaldi_ec.correct.training.learning import ConfusionCounter
from kaldi_ec.data.features import Features
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.decoder.graph_decoder import GraphDecoder
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.profile.held_out import best_words
from kaldi_ec.profile.pace import sped_up
from kaldi_ec.profile.phone_set import PHONE_BEAMS
from kaldi_ec.profile.profile_dir import ProfileDir
from kaldi_ec.profile.speech import stored_speech
from kaldi_ec.profile.steps.confusions import ConfusionsStep, phone_example
from personalize import measured

CONTEXT = "the context model"
METHODS = {
    CONTEXT: Settings(),
    "multi-phone rules": Settings("wfst"),
    "metamodels with NMF": Settings("metamodel", smoothing="nmf"),
}


def phone_lattice(profile, decoder: GraphDecoder, scores):
    return profile.base.phones.phone_lattice(decoder.search(scores, PHONE_BEAMS)[0])


def phone_decoder(profile) -> GraphDecoder:
    return GraphDecoder(profile.step(ConfusionsStep).phone_graph, profile.base.hmms.transitions.pdf)


def counted(name: str) -> dict:
    """A speaker's counts for each method, from phones that were recognised by networks of other folds."""
    stored = ProfileDir(PROFILE)
    profile = stored.read()
    base = profile.base
    recorded = base.with_features(stored_speech(stored.store, base.lang, None)[name])
    utterances = sped_up(base, recorded, profile.params(name).pace.tempo)
    adapter = base.adapter(None, utterances)
    decoder = phone_decoder(profile)
    examples = []
    for held, rest in base.splitter.split(utterances, base.config.folds).rounds[0].folds:
        model = adapter.adapted(base.model, [utterances[at] for at in rest], base.schedules[-1])
        for each in (utterances[at] for at in held):
            phones = phone_lattice(profile, decoder, model.columns(each.features))
            examples += filter(None, [phone_example(base, each, phones)])
    counter = ConfusionCounter(base.phones.inventory)
    estimator = Estimator(base.phones.inventory, [])
    return {title: counter.learn(examples, estimator, settings) for title, settings in METHODS.items()}


def recognised(counts: dict, name: str, test: str) -> dict[str, list[list[str]]]:
    """Each system's words for a speaker's test speech."""
    stored = ProfileDir(PROFILE)
    profile = stored.read()
    base = profile.base
    params = profile.params(name)
    finder = base.phones.finder
    no_pool = Estimator(finder.inventory, [])
    error_models = {
        "no counts: the articulatory default": no_pool.transducer(Speaker(), Settings()),
        "the context model, with no pool": no_pool.transducer(Speaker(counts[name][CONTEXT]), Settings()),
    }
    for title, settings in METHODS.items():
        pool = [own[title] for other, own in counts.items() if other != name]
        error_models[title] = Estimator(finder.inventory, pool).transducer(
            Speaker(counts[name][title]), settings
        )
    model = profile.step(ConfusionsStep).model()
    aligned = Speaker(model.speakers[name].counts.renamed(FROM_ALIGNED))
    variants = base.phones.variants(model.aligned_estimator.transducer(aligned, Settings()))
    first_pass = base.first_pass(None, is_adapted=True).at(params.point)
    with_variants = base.first_pass(base.graphs.variation(variants), is_adapted=True).at(params.point)
    weights = Weights(DEFAULT_SCALE, lm_weight=params.lm_weight, minimum_risk=True)
    word_costs = finder.word_costs(weights)
    decoder = phone_decoder(profile)
    network = base.applied(params.delta)
    data = read_data_dir(test)
    features = Features(data, stored.dirs.am, any_rate=True)
    raws = {utt: features.raw(utt) for utt in data.utterances}
    recorded = base.with_features([Utterance(utt, raw=raw) for utt, raw in raws.items() if len(raw)])
    systems = defaultdict(list)
    for each in sped_up(base, recorded, params.pace.tempo):
        scores = network.columns(each.features)
        lattice = first_pass.decode(each.utt, scores)
        phones = phone_lattice(profile, decoder, scores)
        plain = finder.combined(None, error_models[CONTEXT], lattice, weights)
        found = {
            "the adapted recogniser": best_words(lattice, params.lm_weight),
            "minimum risk alone": plain.decide(weights, word_costs)[0],
        }
        corrected = {
            title: finder.combined(phones, edits, lattice, weights) for title, edits in error_models.items()
        }
        found |= {title: own.decide(weights, word_costs)[0] for title, own in corrected.items()}
        from_phones = finder.phone_nbest(phones, error_models[CONTEXT], ALONE)
        voting = replace(weights, vote=0.5)
        found["the context model, and the phones' own words vote"] = corrected[CONTEXT].decide(
            voting, word_costs, from_phones
        )[0]
        found["variants in the graph"] = best_words(with_variants.decode(each.utt, scores), params.lm_weight)
        for title, words in found.items():
            systems[title].append([each.utt, *(base.lang.words[word] for word in words)])
    silent = [[utt] for utt, raw in raws.items() if not len(raw)]
    return {title: rows + silent for title, rows in systems.items()}


def main() -> None:
    parts = enter(add_inputs(parser(__doc__)).parse_args())
    if not PROFILE.exists():
        measured("--nj=2", MODEL, "data/adapt34", PROFILE)
    counts = dict(zip(parts, in_parallel(counted, parts)))
    found = in_parallel(partial(recognised, counts), parts, parts.values())
    show(
        {
            title: text_file(f"confusions{number}", (own[title] for own in found))
            for number, title in enumerate(found[0])
        }
    )


if __name__ == "__main__":
    main()
