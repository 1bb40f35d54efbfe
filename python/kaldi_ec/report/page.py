"""The page: what it says of each speaker, and its HTML."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import jinja2

from kaldi_ec import __version__
from kaldi_ec.confusion.counts import Counts
from kaldi_ec.confusion.inventory import Inventory, Vocabulary
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.errors import warn_count
from kaldi_ec.formats.marks import EXAMPLE_NAME
from kaldi_ec.progress import progress
from kaldi_ec.report.charts import Chart
from kaldi_ec.report.confusable import Confusable, Pair
from kaldi_ec.report.notes import FeatureWeights, held_out_rates
from kaldi_ec.report.prompts import Advice, Prompt, PromptChooser
from kaldi_ec.report.rejection import Rejection
from kaldi_ec.report.renaming import for_display
from kaldi_ec.report.results import SystemResult, result, verdict
from kaldi_ec.report.sounds import Sounds, SoundTables
from kaldi_ec.report.words import WordStats
from kaldi_ec.scoring.score import Score, compare_errors
from kaldi_ec.scoring.significance import Comparison
from kaldi_ec.scoring.wer import Errors, sum_errors

log = logging.getLogger(__name__)


@dataclass
class Section:
    """What the page says of a speaker, or of the pool. Each part is there if its inputs were given."""

    name: str
    utterances: Sequence[str] = ()
    result: SystemResult | None = None
    sounds: Sounds | None = None
    heard_by: str = ""  # the model whose phone decodes the sounds are counted in
    learned_from: int = 0  # utterances
    pairs: list[Pair] = field(default_factory=list)
    advice: Advice | None = None
    charts: list[Chart] = field(default_factory=list)


@dataclass(frozen=True)
class System:
    """A row of the table of results."""

    name: str
    role: str  # "before", "after" or nothing
    errors: Errors
    lm_weight: float | None
    comparison: Comparison | None
    verdict: str
    model: str  # that recognised the words; empty if it is not known


@dataclass
class Page:
    """All that the templates show. The ``add_`` functions fill it in."""

    speakers: list[Section]
    note: str | None
    systems: list[System] = field(default_factory=list)
    overall: SystemResult | None = None
    pool: Section | None = None
    pool_size: int = 0
    first_prompts: Advice | None = None  # for speakers of whom nothing is known
    has_model: bool = False
    has_grammar: bool = True
    has_example_names: bool = False  # some phones are named like cat[2]
    training: str = ""
    charts: list[Chart] = field(default_factory=list)
    feature_weights: FeatureWeights | None = None
    is_named: bool = False  # whether the systems have names for people, and not those of their directories
    is_held_out: bool = False  # whether the results are of the speech that was learned from, in folds
    steps: Sequence[tuple[str, float | None, bool, str]] = ()  # of a profile: stage, WER, kept, note
    base_model: str = ""  # that the profile was made from
    left_out: Mapping[str, str] = field(default_factory=dict)  # recordings, and why


def add_results(
    page: Page,
    scores: list[Score],
    second: int | None,
    rejections: Sequence[Rejection],
    names: Sequence[str],
    models: Sequence[str],
) -> None:
    """Add word error rates, overall and by speaker. At least one utterance of the page must be scored.

    Args:
        scores: One for each system. The first is the baseline.
        second: The index of the system that each speaker's section compares with the baseline.
        rejections: One for each system that has confidences.
        names: What to call the systems.
        models: The model behind each system, or an empty name.
    """
    before = scores[0]
    after = scores[second] if second else None
    wanted = {utt for section in page.speakers for utt in section.utterances}
    utts = [utt for utt in before.utterances if utt in wanted]
    warn_count(log, wanted - before.utterances.keys(), "utterances have no transcript, and are not scored")
    for index, (system, name) in enumerate(zip(scores, names)):
        comparison = compare_errors(before.utterances, system.utterances, utts) if index else None
        role = {0: "before", second: "after"}.get(index, "") if after else ""
        errors = sum_errors(system.utterances[utt] for utt in utts)
        judged = verdict(before, system, utts, comparison) if comparison else ""
        page.systems.append(System(name, role, errors, system.lm_weight, comparison, judged, models[index]))
    page.overall = result(before, after, utts)
    if len(page.speakers) > 1:
        page.charts += [rejection.chart(utts) for rejection in rejections]
    for section in page.speakers:
        if own := [utt for utt in section.utterances if utt in before.utterances]:
            section.result = result(before, after, own)
            section.charts += [rejection.chart(own) for rejection in rejections]


def add_model(
    page: Page,
    model: ConfusionModel,
    words: WordStats,
    text: Mapping[str, Sequence[str]],
    offered: list[Prompt] | None,
) -> None:
    """Add what an error model shows: phone confusions, confusable words, and what to record next.

    Args:
        text: The transcripts of the model's training utterances, as far as they are known.
        offered: The prompts to choose from. By default single words.
    """
    model, words = for_display(model, words)
    page.has_example_names = any(map(EXAMPLE_NAME.fullmatch, model.inventory.phones))
    pooled = Counts.total(model.pool.values())
    tables = SoundTables(model.inventory, words, pooled)
    confusable = Confusable(model.inventory, words)
    chooser = PromptChooser(model.inventory, words, offered)
    page.has_model = True
    page.has_grammar = words.has_grammar
    page.training = held_out_rates(model.held_out)

    others = None
    if model.pool:
        others = confusable.overlaps(model.estimator.rates(Counts(), model.unseen.settings))
        page.pool = Section(
            "The pool", sounds=tables.of(pooled, in_pool=True), pairs=confusable.ranked(others, None)
        )
        page.pool_size = len(model.pool)
    for section in progress(page.speakers, "speakers"):
        speaker, policy = model.speaker(section.name)
        in_pool = section.name not in model.speakers and section.name in model.pool
        counts = model.pool[section.name] if in_pool else speaker.counts
        recorded = words.speller.spell_all(word for utt in speaker.utterances for word in text.get(utt, ()))
        section.sounds = tables.of(counts, recorded, in_pool)
        section.learned_from = len(speaker.utterances)
        if section.sounds:
            overlaps = confusable.overlaps(model.estimator.rates(counts, policy.settings))
            section.pairs = confusable.ranked(overlaps, others)
            section.advice = chooser.advise(counts)
    if not all(section.sounds for section in page.speakers):
        page.first_prompts = chooser.advise(Counts())


def add_first_prompts(page: Page, words: WordStats, offered: list[Prompt] | None) -> None:
    """Add what to record first, for a model that knows no speaker."""
    vocabulary = Vocabulary(words.lang)
    inventory = Inventory(vocabulary.phones, vocabulary.phones, vocabulary.units)
    page.first_prompts = PromptChooser(inventory, words, offered).advise(Counts())


def render(page: Page) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("kaldi_ec.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["percent"] = lambda share: "–" if share is None else f"{share:.0%}"
    environment.filters["whole"] = lambda count: f"{count:,.0f}"
    environment.filters["signed"] = lambda n: f"{n:+.1f}".replace("-", "−") if round(n, 1) else "0.0"
    return environment.get_template("page.html").render(page=page, version=__version__)
