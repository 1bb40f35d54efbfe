"""The ``report`` stage: one self-contained HTML page about each speaker."""

import logging
from collections.abc import Sequence
from pathlib import Path

from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.correct.confusion_dir import lang_for_model, load_model
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.ctm import read_ctm
from kaldi_ec.formats.data_dir import DataDir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_map, read_rows
from kaldi_ec.jobs.output import output_file
from kaldi_ec.jobs.scratch import lasting_temp_dir
from kaldi_ec.models.lang_files import copy_lang
from kaldi_ec.profile.profile_dir import ProfileDir
from kaldi_ec.profile.reporting import add_profile
from kaldi_ec.report import records
from kaldi_ec.report.page import Page, Section, add_first_prompts, add_model, add_results, render
from kaldi_ec.report.prompts import MAX_PROMPTS, Prompt
from kaldi_ec.report.rejection import Rejection
from kaldi_ec.report.results import short_names
from kaldi_ec.report.words import WordStats
from kaldi_ec.scoring.score import Score, Text
from kaldi_ec.stages.report_inputs import LangSource, is_plain_model, model_behind, open_profile, read_speech
from kaldi_ec.stages.score import is_lattices, score

log = logging.getLogger(__name__)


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
    names: Sequence[str] = (),
) -> None:
    """Write one HTML page on each speaker's results, confusions and next recordings.

    Args:
        data: A data dir or a folder of recordings; with ``hyps``, one that has transcripts.
        lang: A Kaldi lang dir, a Vosk model or a profile.
        hyps: Text files, CTMs or decode dirs. The first is the system before.
        out: The file to write, ending in ``.html``.
        model: An error model or a profile, for the parts about sounds. By default ``lang``, if that is a
            profile. A plain model knows no speaker, and gives only what to record first.
        tuning: Outputs of ``tune`` or ``tune_am``, to plot.
        feature_weights: An output of ``weight_features``, to plot.
        after: The one of ``hyps`` to compare with the first. By default the second.
        prompts: A file of prompts to choose recordings from. By default single words.
        speaker: Report on this speaker alone.
        note: A line to show under the title.
        names: What to call the first of ``hyps``, in place of their paths.
    """
    tuned = list(tuning) if isinstance(tuning, Sequence) and not isinstance(tuning, str) else [tuning]
    if Path(out).suffix.lower() not in (".html", ".htm"):
        # With the output forgotten, the last HYP would be written over.
        raise bad_file(out, "the report's name must end in .html", "Give OUT_HTML last, after any HYP")
    source = LangSource(lang)
    if model is None and (source.profile or (source.is_model and (prompts or not hyps))):
        model = lang
    if not (hyps or model or tuned or feature_weights):
        raise KaldiEcError("There is nothing to report. Give --model, or at least one HYP before OUT_HTML.")
    if prompts and not model:
        raise KaldiEcError("Choosing among --prompts takes a speaker's counts. Give --model too.")
    after_index = _index_of_after(hyps, after)
    profile = source.profile
    if model is not None and model != lang:
        profile = open_profile(model)
    data_dir, text = read_speech(data, profile, with_text=bool(model))
    page = Page([Section(*each) for each in data_dir.of_speaker(speaker).spk2utt.items()], note)
    with output_file(out, [data, lang, *hyps, model, *tuned, feature_weights, prompts]) as staging:
        _add_tuning(page, tuned, model)
        if feature_weights:
            page.feature_weights = records.feature_weights(feature_weights)
        if hyps:
            scores = score(data_dir.path, *hyps, lang=_words_for(hyps, source))
            _add_scores(page, data_dir, scores, after_index, names)
        if profile:
            _add_profile(page, profile, text, prompts)
        elif model and is_plain_model(model):
            words = WordStats(source.lang, Vocabulary(source.lang))
            add_first_prompts(page, words, read_prompts(prompts, words) if prompts else None)
        elif model:
            _add_error_model(page, model, source.lang, text, prompts)
        staging.write_text(render(page), encoding="utf-8", errors="replace")
    log.info("Wrote %s", out)


def _index_of_after(hyps: Sequence[PathLike], after: PathLike | None) -> int | None:
    if after is None:
        return 1 if len(hyps) > 1 else None
    for index, hyp in enumerate(hyps):
        if index and Path(hyp).resolve() == Path(after).resolve():
            return index
    raise bad_file(after, "--after is not among the HYPs that follow the first", "List it as a HYP too")


def _words_for(hyps: Sequence[PathLike], source: LangSource) -> Path | None:
    """The lang dir to score with. A model's is made only for lattices that come without their words."""
    has_lattices = any(is_lattices(Path(hyp)) for hyp in hyps)
    if source.is_model and not has_lattices:
        return None
    if source.lang.has_lexicon_fst:
        return source.lang.path
    copy_lang(source.lang, folder := lasting_temp_dir())
    source.lang.write_words(folder / "words.txt")
    return folder


def _add_tuning(page: Page, tuned: list[PathLike], model: PathLike | None) -> None:
    if model and (Path(model) / records.TUNING).exists():
        tuned = [model, *tuned]
    tuned = list({Path(path).resolve(): path for path in tuned}.values())
    charts = {None: page.charts} | {section.name: section.charts for section in page.speakers}
    for path, name in zip(tuned, short_names(tuned)):
        for speaker, chart in records.tuning_charts(path, name):
            if speaker in charts:
                charts[speaker].append(chart)


def _rejection(system: Score, name: str) -> Rejection:
    path = Path(system.name)
    rejected = set(read_map(path / "rejected")) if (path / "rejected").is_file() else None
    return Rejection(system, name, read_ctm(path / "ctm" if path.is_dir() else path), rejected)


def _add_scores(
    page: Page, data: DataDir, scores: list[Score], after_index: int | None, given_names: Sequence[str]
) -> None:
    if not any(utt in scores[0].utterances for section in page.speakers for utt in section.utterances):
        raise bad_file(
            data.path / "text", "has none of the utterances to report on", "Use the ids of utt2spk"
        )
    names = [*given_names, *short_names([each.name for each in scores])[len(given_names) :]]
    page.is_named = len(given_names) > (after_index or 0)
    rejections = [_rejection(system, name) for system, name in zip(scores, names) if system._confidence]
    add_results(page, scores, after_index, rejections, names, [model_behind(each.name) for each in scores])


def _add_profile(page: Page, stored: ProfileDir, text: Text, prompts: PathLike | None) -> None:
    lang = stored.dirs.lang
    offered = read_prompts(prompts, WordStats(lang, Vocabulary(lang))) if prompts else None
    add_profile(page, stored.read(with_graphs=False), stored.model_name, text, offered)


def _add_error_model(page: Page, path: PathLike, lang: Lang, text: Text, prompts: PathLike | None) -> None:
    lang = lang_for_model(path, lang)[0]
    vocabulary = Vocabulary(lang)
    words = WordStats(lang, vocabulary)
    model = load_model(path, vocabulary)
    add_model(page, model, words, text, read_prompts(prompts, words) if prompts else None)
    for section in filter(None, [*page.speakers, page.pool]):
        section.heard_by = (
            f"the phone recogniser that the error model “{short_names([path])[0]}” learned from"
        )
    unknown = [section.name for section in page.speakers if model.speakers and not section.sounds]
    warn_count(log, unknown, f"speakers have no counts in {path}")


def read_prompts(path: PathLike, words: WordStats) -> list[Prompt]:
    """Read one prompt a line, or a Kaldi ``text`` file. Prompts with OOV words are left out."""
    lines = [fields for _, fields in read_rows(path)]

    def unknown(tokens: Sequence[str]) -> list[str]:
        return [word for word in words.speller.spell_all(tokens) if word not in words.phones]

    if all(unknown(fields[:1]) and any(map(str.isdigit, fields[0])) for fields in lines):
        lines = [fields[1:] for fields in lines]
    prompts: dict[tuple[str, ...], Prompt] = {}
    missing: set[str] = set()
    for fields in lines:
        if lacking := unknown(fields):
            missing.update(lacking)
        elif spelled := tuple(words.speller.spell_all(fields)):
            prompts.setdefault(spelled, Prompt(" ".join(fields), spelled))
    if not prompts:
        lacks = f" (it lacks {examples(missing)})" if missing else ""
        raise bad_file(
            path, f"has no prompt made of the lexicon's words{lacks}", "Give one prompt on each line"
        )
    if len(prompts) > MAX_PROMPTS:
        raise bad_file(path, f"has {len(prompts):,} different prompts", f"Give at most {MAX_PROMPTS:,}")
    warn_count(log, missing, f"words of {path} are not in the lexicon, so their prompts are left out")
    return list(prompts.values())
