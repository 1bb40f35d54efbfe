"""What a report says of a profile."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from kaldi_ec.data.utterance import Cohort
from kaldi_ec.profile.learn import Made
from kaldi_ec.profile.profile import Profile
from kaldi_ec.report.page import Page, Section, add_model, add_results, render
from kaldi_ec.report.prompts import Prompt
from kaldi_ec.report.words import WordStats
from kaldi_ec.scoring.score import Score
from kaldi_ec.scoring.wer import count_errors, sum_errors


def add_profile(
    page: Page, profile: Profile, text: Mapping[str, Sequence[str]], offered: list[Prompt] | None = None
) -> None:
    """As ``add_model``, and what each stage added."""
    page.steps = profile.steps
    if profile.confusions and (model := profile.confusions()).speakers:
        if profile.people.keys() >= set(profile.common.speakers):  # they are their own pool
            model = replace(model, pool={})
        add_model(page, model, WordStats(profile.base.lang, profile.base.phonology.vocabulary), text, offered)
        page.pool_size = len(profile.common.speakers)


def write_profile_report(path: Path, made: Made, cohort: Cohort, left_out: Mapping[str, str]) -> None:
    words, names, scores = made.profile.base.lang.words, ("Before", "Personalised"), []
    text = {said.utt: said.reference for own in cohort.values() for said in own}
    for name, sentences in zip(names, filter(None, (made.before, made.after))):
        found = {utt: [words[word] for word in each] for utt, each in sentences.items()}
        errors = {utt: count_errors(text[utt], each) for utt, each in found.items()}
        scores.append(Score(name, sum_errors(errors.values()), {}, errors, None, None, text, found, None))
    page = Page([Section(name, [said.utt for said in own]) for name, own in cohort.items()], None)
    page.is_held_out = page.is_named = True
    page.left_out = {"/".join(Path(name).parts[-2:]): fault for name, fault in left_out.items()}
    add_results(page, scores, len(scores) - 1 or None, (), names)
    add_profile(page, made.profile, text)
    path.write_text(render(page), encoding="utf-8", errors="replace")
