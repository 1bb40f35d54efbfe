"""The ``report`` stage: one self-contained HTML page about each speaker."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2

from kaldi_ec import __version__
from kaldi_ec.confusion.counts import Counts
from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.confusion.model import load_model
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.output import output_file
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.progress import progress
from kaldi_ec.report import stages
from kaldi_ec.report.charts import Chart
from kaldi_ec.report.confusable import Confusable, Pair
from kaldi_ec.report.prompts import Advice, PromptChooser, read_prompts
from kaldi_ec.report.rejection import Rejection
from kaldi_ec.report.results import Result, result, short_names, verdict
from kaldi_ec.report.sounds import Sounds, SoundTables
from kaldi_ec.report.words import Words
from kaldi_ec.scoring.score import Score, compare_errors, score
from kaldi_ec.scoring.significance import Comparison
from kaldi_ec.scoring.wer import Errors, sum_errors

log = logging.getLogger(__name__)


@dataclass
class Section:
    """What the page says of a speaker, or of the pool. Each part is there if its inputs were given."""

    name: str
    utterances: Sequence[str] = ()
    result: Result | None = None
    sounds: Sounds | None = None
    learned_from: int = 0  # utterances
    pairs: list[Pair] = field(default_factory=list)
    advice: Advice | None = None
    charts: list[Chart] = field(default_factory=list)


@dataclass(frozen=True)
class System:
    name: str
    role: str
    errors: Errors
    lm_weight: float | None
    comparison: Comparison | None
    verdict: str


@dataclass
class Page:
    speakers: list[Section]
    note: str | None
    systems: list[System] = field(default_factory=list)
    overall: Result | None = None
    pool: Section | None = None
    pool_size: int = 0
    first_prompts: Advice | None = None  # for speakers of whom nothing is known
    has_model: bool = False
    has_grammar: bool = True
    training: str = ""
    charts: list[Chart] = field(default_factory=list)
    feature_weights: stages.FeatureWeights | None = None


def write_report(
    data: PathLike,
    lang: PathLike,
    *hyps: PathLike,
    out: PathLike,
    model: PathLike | None = None,
    tuning: Sequence[PathLike] | PathLike = (),
    feature_weights: PathLike | None = None,
    after: PathLike | None = None,
    prompts: PathLike | None = None,
    speaker: str | None = None,
    note: str | None = None,
) -> None:
    """Write an HTML page on the speakers of ``data``, or on one ``speaker``.

    ``hyps`` are as for ``score``. The first is compared with ``after``, by default the second.
    ``model`` adds each speaker's sounds, confusable words, and what to record next out of ``prompts``.
    ``note`` is shown under the title.
    """
    tuned = list(tuning) if isinstance(tuning, Sequence) and not isinstance(tuning, str) else [tuning]
    if Path(out).suffix.lower() not in (".html", ".htm"):
        # With the output forgotten, the last HYP would be written over.
        raise bad_file(out, "the report's name must end in .html", "Give OUT_HTML last, after any HYP")
    if not (hyps or model or tuned or feature_weights):
        raise KaldiEcError("There is nothing to report. Give --model, or at least one HYP before OUT_HTML.")
    if prompts and not model:
        raise KaldiEcError("Choosing among --prompts takes a speaker's counts. Give --model too.")
    second = _index_of_after(hyps, after)
    speech, language = read_data_dir(data), Lang(lang)
    page = Page(_sections(speech, speaker), note)
    with output_file(out, [data, lang, *hyps, model, *tuned, feature_weights, prompts]) as staging:
        _add_tuning(page, tuned, model)
        if feature_weights:
            page.feature_weights = stages.feature_weights(feature_weights)
        if hyps:
            _add_results(page, speech, score(speech.path, *hyps, lang=lang), second)
        if model:
            _add_model(page, model, speech, language, prompts)
        staging.write_text(_render(page), encoding="utf-8", errors="replace")
    log.info("Wrote %s", out)


def _index_of_after(hyps: Sequence[PathLike], after: PathLike | None) -> int | None:
    if after is None:
        return 1 if len(hyps) > 1 else None
    for index, hyp in enumerate(hyps):
        if index and Path(hyp).resolve() == Path(after).resolve():
            return index
    raise bad_file(after, "--after is not among the HYPs that follow the first", "List it as a HYP too")


def _sections(speech: DataDir, speaker: str | None) -> list[Section]:
    speakers = speech.spk2utt
    if speaker is not None and nfc(speaker) not in speakers:
        raise bad_file(
            speech.path / "utt2spk", f"has no speaker {speaker}", f"Give one of {examples(speakers)}"
        )
    return [Section(name, utts) for name, utts in speakers.items() if speaker is None or name == nfc(speaker)]


def _add_tuning(page: Page, tuned: list[PathLike], model: PathLike | None) -> None:
    if model and (Path(model) / stages.TUNING).exists():
        tuned = [model, *tuned]
    tuned = list({Path(path).resolve(): path for path in tuned}.values())
    charts = {None: page.charts} | {section.name: section.charts for section in page.speakers}
    for path, name in zip(tuned, short_names(tuned)):
        for speaker, chart in stages.tuning_charts(path, name):
            if speaker in charts:
                charts[speaker].append(chart)


def _add_results(page: Page, speech: DataDir, scores: list[Score], second: int | None) -> None:
    before, after = scores[0], scores[second] if second else None
    wanted = {utt for section in page.speakers for utt in section.utterances}
    if not (utts := [utt for utt in before.utterances if utt in wanted]):
        raise bad_file(
            speech.path / "text", "has none of the utterances to report on", "Use the ids of utt2spk"
        )
    warn_count(log, wanted - before.utterances.keys(), "utterances have no transcript, and are not scored")
    names = short_names([each.name for each in scores])
    for index, (system, name) in enumerate(zip(scores, names)):
        comparison = compare_errors(before.utterances, system.utterances, utts) if index else None
        role = {0: "before", second: "after"}.get(index, "") if after else ""
        errors = sum_errors(system.utterances[utt] for utt in utts)
        judged = verdict(before, system, utts, comparison) if comparison else ""
        page.systems.append(System(name, role, errors, system.lm_weight, comparison, judged))
    rejections = [Rejection(each, name) for each, name in zip(scores, names) if each._confidence]
    page.overall = result(before, after, utts)
    if len(page.speakers) > 1:
        page.charts += [rejection.chart(utts) for rejection in rejections]
    for section in page.speakers:
        if own := [utt for utt in section.utterances if utt in before.utterances]:
            section.result = result(before, after, own)
            section.charts += [rejection.chart(own) for rejection in rejections]


def _add_model(page: Page, path: PathLike, speech: DataDir, lang: Lang, prompts: PathLike | None) -> None:
    vocabulary = Vocabulary(lang)
    words = Words(lang, vocabulary)
    offered = read_prompts(prompts, words) if prompts else None
    model = load_model(path, vocabulary)
    pooled = Counts.total(model.pool.values())
    tables, confusable = SoundTables(model.inventory, words, pooled), Confusable(model.inventory, words)
    chooser = PromptChooser(model.inventory, words, offered)
    text = speech.transcripts() if (speech.path / "text").exists() else {}
    page.has_model, page.has_grammar = True, words.has_grammar
    page.training = stages.held_out_rates(model.held_out)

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
        section.sounds, section.learned_from = tables.of(counts, recorded, in_pool), len(speaker.utterances)
        if section.sounds:
            overlaps = confusable.overlaps(model.estimator.rates(counts, policy.settings))
            section.pairs, section.advice = confusable.ranked(overlaps, others), chooser.advise(counts)
    if unknown := [section.name for section in page.speakers if not section.sounds]:
        page.first_prompts = chooser.advise(Counts())
        if model.speakers:
            warn_count(log, unknown, f"speakers of {speech.path} have no counts in {path}")


def _render(page: Page) -> str:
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
