"""What a report says of a profile."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from kaldi_ec.adapt.decision import UNCHANGED
from kaldi_ec.data.utterance import Cohort
from kaldi_ec.profile.held_out import HeldOutDecodes
from kaldi_ec.profile.profile import Profile
from kaldi_ec.profile.profile_dir import model_name
from kaldi_ec.profile.steps.acoustic import AcousticStep
from kaldi_ec.profile.steps.confusions import ConfusionsStep
from kaldi_ec.report.page import Page, Section, add_model, add_results, render
from kaldi_ec.report.prompts import Prompt
from kaldi_ec.report.words import WordStats
from kaldi_ec.scoring.score import Score
from kaldi_ec.scoring.wer import count_errors, sum_errors

_UNNAMED = "the model that the profile was made from"


def add_profile(
    page: Page,
    profile: Profile,
    base_name: str,
    text: Mapping[str, Sequence[str]],
    offered: list[Prompt] | None = None,
) -> None:
    """Adds what each step gained, and the speakers' confusions as ``add_model`` does.

    ``base_name`` is that of the model that it was made from, or empty.
    """
    page.base_model = base_name or _UNNAMED
    page.steps = profile.results
    read_model = profile.step(ConfusionsStep).model
    if read_model and (model := read_model()).speakers:
        if set(profile.speakers) >= set(profile.pool_speakers):  # they are their own pool
            model = replace(model, pool={})
        add_model(page, model, WordStats(profile.base.lang, profile.base.phones.vocabulary), text, offered)
        page.pool_size = len(profile.pool_speakers)
        records = profile.step(AcousticStep).records
        for section in page.speakers:
            is_adapted = section.name in records and records[section.name]["adaptation"] != UNCHANGED
            how = "as the profile adapts it to" if is_adapted else "without adaptation to"
            section.heard_by = f"{page.base_model}, {how} this speaker"
        if page.pool:
            page.pool.heard_by = f"{page.base_model}, as it served each of them"


def write_profile_report(
    path: Path, profile: Profile, decodes: HeldOutDecodes, cohort: Cohort, left_out: Mapping[str, str]
) -> None:
    """The report on the held-out words without the profile and, where they could be found, with it.

    ``path`` is in the profile's directory, which is written already.
    """
    base_name = model_name(path.parent)
    spelling = profile.base.lang.words
    text = {each.utt: list(each.reference) for own in cohort.values() for each in own}
    systems = {"Before": decodes.baseline}
    if profile.results[1].wer is not None:
        systems["Personalised"] = decodes.words
    scores = []
    for name, rows in systems.items():
        found = {utt: [spelling[word] for word in words] for utt, words in decodes.like_use(rows).items()}
        errors = {utt: count_errors(text[utt], words) for utt, words in found.items()}
        scores.append(Score(name, sum_errors(errors.values()), {}, errors, None, None, text, found, None))
    page = Page([Section(name, [each.utt for each in own]) for name, own in cohort.items()], None)
    page.is_held_out = page.is_named = True
    page.left_out = {"/".join(Path(name).parts[-2:]): fault for name, fault in left_out.items()}
    models = [base_name or _UNNAMED, f"{base_name or 'that model'} and this profile"]
    add_results(page, scores, 1 if len(scores) > 1 else None, (), list(systems), models)
    add_profile(page, profile, base_name, text)
    path.write_text(render(page), encoding="utf-8", errors="replace")
