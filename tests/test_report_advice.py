"""What the report advises: prompts to record, words that get mixed up, and names for changes of sound."""

import numpy as np
import pytest

from kaldi_ec.confusion.articulation import describe
from kaldi_ec.confusion.context_model import Rates
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.report import confusable, prompts
from kaldi_ec.report import words as words_module
from kaldi_ec.report.phonetics import change, heard_right
from report_task import LEXICON, SAID, counts_of, rows


@pytest.mark.parametrize("ids", [False, True])
def test_prompts_as_people_type_them(report_task, report, tmp_path, caplog, ids):
    lines = ["Tap, tap!", "She, moon.", "tap TAP", "the moon"]
    content = "\r\n\r\n".join(f"p{k} {line}" if ids else line for k, line in enumerate(lines))
    (tmp_path / "prompts").write_text(content, encoding="utf-16")
    page = report(model=report_task.model, prompts=tmp_path / "prompts")
    assert [row[0] for row in rows(page["speaker-1"], "Prompts")] == ["She, moon.", "Tap, tap!"]
    assert "are left out (the)" in caplog.text


def test_prompts_are_the_greedy_choice(report_task):
    """Against the formula, counted with dictionaries."""

    def features(words):
        units = [unit for word in words for unit in report_task.words.units(word)]
        return [key for a, p, b in units for key in (("", p, ""), (a, p, ""), ("", p, b))]

    def risk(recorded):
        tries = features(recorded)
        used = zip(report_task.words.common, report_task.words.share)
        return sum(share / (tries.count(key) + 3) for word, share in used for key in features([word]))

    rng = np.random.default_rng(0)
    offered = {str(k): list(rng.choice(list(LEXICON), rng.integers(1, 5))) for k in range(25)}
    chooser = prompts.PromptChooser(
        report_task.inventory, report_task.words, [prompts.Prompt(*p) for p in offered.items()]
    )
    recorded, advice = list(SAID), chooser.advise(counts_of(report_task.inventory, {}, times=1))
    assert len(advice.choices) == prompts.SHOWN
    for choice in advice.choices:
        worth = {
            name: (risk(recorded) - risk(recorded + words)) / (len(features(words)) / 3 + 4)
            for name, words in offered.items()
        }
        assert worth[choice.text] == pytest.approx(max(worth.values()))
        recorded += offered.pop(choice.text)
    assert advice.covered_before < advice.covered_after == pytest.approx(1)


def test_overlap_is_the_best_of_all_alignments(report_task):
    rng, inventory = np.random.default_rng(1), report_task.inventory
    rates = Rates(*rng.dirichlet(np.full(inventory.nothing + 1, 0.3), (2, len(inventory.units))))

    def best(first, second):
        options = [] if first or second else [1.0]
        if first and second:
            options.append(np.sqrt(first[0] * second[0]).sum() * best(first[1:], second[1:]))
        for one, other in ((first, second), (second, first)):
            if one:
                options.append(np.sqrt(one[0] * rates.inserted.mean(axis=0)).sum() * best(one[1:], other))
        return max(options)

    found = confusable.Confusable(inventory, report_task.words)
    assert len(found.pairs) == 9 * 8 / 2
    heard = {
        w: [rates.recognised[inventory.unit_ids[u]] for u in report_task.words.units(w)] for w in LEXICON
    }
    assert found.overlaps(rates) == pytest.approx([best(heard[a], heard[b]) for a, b in found.pairs])


@pytest.mark.parametrize("most", [1, 3])
def test_work_is_bounded_by_the_commonest_words(report_task, report, monkeypatch, most):
    monkeypatch.setattr(words_module, "MAX_WORDS", most)
    advised = rows(report(model=report_task.model)["speaker-1"], "Prompts")
    assert {row[0] for row in advised} == set(report_task.words.common[:most])
    assert report_task.words.common[0] == "CAP"  # the grammar's one bigram


@pytest.mark.parametrize(
    ("meant", "heard", "name"),
    [
        ("K", "t", "fronting"),
        ("T", "ɡ", "backing, voicing"),
        ("F", "p", "stopping"),
        ("S", "k", "stopping, backing"),
        ("Z", "s", "devoicing"),
        ("R", "w", "gliding"),
        ("CH", "ʃ", "deaffrication"),
        ("M", "b", "denasalisation"),
        ("T", "ɾ", "flapping"),
        ("IH", "i", "vowel raised"),
        ("EY", "e", "vowel without its glide"),
        ("L", "u", "vowel for a consonant"),
        ("K", "@7", ""),
    ],
)
def test_changes_have_their_textbook_names(meant, heard, name):
    assert change(describe([meant])[0], describe([heard])[0]) == name


def test_notation_is_not_an_error():
    def right(phones, heard):
        inventory = Inventory(phones, heard, [])
        return {
            (inventory.phones[p], inventory.recognised[h]) for p, h in np.argwhere(heard_right(inventory))
        }

    pairs = {("AH", "ʌ"), ("AH", "ə"), ("AA", "ɑ"), ("AA", "ɑːɹ")}
    assert right(["AH", "AA"], ["ʌ", "ə", "ɑ", "ɑːɹ"]) == pairs
    assert right(["ʌ", "ə"], ["ʌ", "ə"]) == {("ʌ", "ʌ"), ("ə", "ə")}
