"""Names for the phones of a model without phones.txt. The answers come from lexicons that have names."""

import random
import re
import shutil

import numpy as np
import pytest

import kaldi_ec
from demo_fixtures import FIXTURES, LANG, VOSK, part_of, synthetic_speech
from kaldi_ec import KaldiEcError
from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.estimator import Speaker
from kaldi_ec.confusion.inventory import Inventory, Vocabulary
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.correct.confusion_dir import save_model
from kaldi_ec.formats.lang_dir import Lang, Pronunciation
from kaldi_ec.formats.lexicon import read_lexicon
from kaldi_ec.formats.marks import PhoneMarks
from kaldi_ec.models.arpabet import infer_arpabet
from kaldi_ec.models.phone_names import placeholder_names, readable_names
from kaldi_ec.models.user_words import read_user_words
from kaldi_ec.models.vosk import importer
from kaldi_ec.models.vosk.folder import VoskDir
from report_task import Page, rows

PLACEHOLDER = re.compile(r"\bp[A-Z]{2}\b")
STRESSED = """
    about AH0 B AW1 T, ago AH0 G OW1, alone AH0 L OW1 N, above AH0 B AH1 V, cup K AH1 P, sun S AH1 N,
    love L AH1 V, yellow Y EH1 L OW0, window W IH1 N D OW0, pillow P IH1 L OW0, go G OW1, big B IH1 G,
    sit S IH1 T, going G OW1 IH0 NG, nothing N AH1 TH IH0 NG, looking L UH1 K IH0 NG, cat K AE1 T,
    bat B AE1 T, bag B AE1 G, bathtub B AE1 TH T AH2 B"""


def lexicon_of(path):
    lexicon = {}
    for entry in read_lexicon(path):
        lexicon.setdefault(entry.word, []).append(entry.phones)
    return lexicon


def stressed_lexicon():
    return {word: [phones] for word, *phones in map(str.split, STRESSED.split(","))}


def inferred(lexicon, seed=0):
    """From each true name to the name found, when the phones are hidden behind shuffled numbers."""
    phones = sorted({phone for own in lexicon.values() for each in own for phone in each})
    random.Random(seed).shuffle(phones)
    hidden = {word: [[str(phones.index(p)) for p in each] for each in own] for word, own in lexicon.items()}
    return {phones[int(number)]: name for number, name in infer_arpabet(hidden).items()}


def respelled(lexicon, changes):
    return {word: [[changes.get(p, p) for p in each] for each in own] for word, own in lexicon.items()}


@pytest.fixture(scope="module")
def english(packs):
    return lexicon_of(packs / "ocean/data/local/lexicon.txt")


def test_every_phone_of_an_english_lexicon_is_named(english):
    names = inferred(english)
    assert len(names) == 39 and all(true == name for true, name in names.items())


@pytest.mark.parametrize("size", [5, 15, 30, 60, 84])
def test_a_small_vocabulary_gets_fewer_names_but_no_wrong_one(size):
    whole = lexicon_of(FIXTURES / "lexicon.txt")
    for seed in range(20):
        names = inferred(dict(random.Random(seed).sample(sorted(whole.items()), size)), seed)
        assert all(true == name for true, name in names.items())
        assert len(names) >= 15 if size == 84 else size > 5 or not names


def test_stress_variants_get_their_digits():
    names = inferred(stressed_lexicon())
    assert all(true == name for true, name in names.items())
    assert names.keys() >= {"AH0", "AH1", "OW0", "OW1", "IH0", "IH1", "AE1", "B"} and "AH2" not in names


def test_a_phone_that_stands_for_two_is_not_named(english):
    names = inferred(respelled(english, {"AO": "AA"}))
    assert len(names) == 37 and "AA" not in names and all(true == name for true, name in names.items())


def test_an_extra_phone_does_not_take_the_name_of_its_neighbour(english):
    flapped = {word: respelled(english, {"T": "DX"})[word] for word in ("CITY", "WATER", "BETTER", "EAT")}
    names = inferred(english | flapped)
    assert len(names) == 39 and all(true == name for true, name in names.items())


def test_letters_are_not_taken_for_phones(english):
    assert not inferred({word: [list(word)] for word in english})


def test_english_words_in_the_sounds_of_another_language_name_nothing(english):
    vowels = {"AE": "AA", "AH": "AA", "IH": "IY", "UH": "UW", "EY": "EH", "ER": "EH", "OW": "AO"}
    assert not inferred(respelled(english, vowels | {"Z": "S", "V": "B", "DH": "D", "SH": "CH"}))


def test_well_pronounced_loans_do_not_make_a_language_english(english):
    rng = random.Random(0)
    sounds = ["T", "N", "S", "K", "L", "M", "x", "ç", "y", "ø", "a:", "ts"]
    native = {f"wort{number}": [rng.choices(sounds, k=6)] for number in range(3000)}
    assert not inferred(native | english)


def test_example_names_are_distinct_and_leave_the_marks_readable():
    lexicon = stressed_lexicon() | {"<noise>": [["x"]], "t_S": [["tS", "AH1"]], "b2": [["B", "two"]]}
    phones = sorted({phone for (each,) in lexicon.values() for phone in each})
    tags = dict(enumerate([""] * 5 + ["_B", "_E", "_I", "_S"] * len(phones), 1))
    words = dict(enumerate(lexicon, 1))
    pronunciations = [
        Pronunciation(index, tuple(6 + 4 * phones.index(p) for p in lexicon[word][0]), 0.0)
        for index, word in words.items()
    ]
    names = readable_names(placeholder_names(tags), range(1, 6), pronunciations, words, lambda: np.ones(99))
    assert len(set(names.values())) == len(names) and not PLACEHOLDER.search(" ".join(names.values()))
    marks = PhoneMarks.of(names[phone] for phone in tags if phone > 5)
    assert marks == PhoneMarks(positions=True, stress=True)
    bases = {phone: marks.base(names[6 + 4 * at]) for at, phone in enumerate(phones)}
    wanted = {
        "AH0": "AH",
        "AH1": "AH",
        "AH2": "bathtub[5]",
        "tS": "t_S[1]",
        "two": "b2[2]",
        "x": "no-word[1]",
    }
    assert bases.items() >= wanted.items()


@pytest.fixture(scope="module")
def imports(tmp_path_factory):
    """The demo's Vosk folder as it is imported now, and with placeholders, as earlier releases did."""
    home = tmp_path_factory.mktemp("imports")
    kaldi_ec.import_vosk(VOSK, home / "new")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importer, "readable_names", lambda placeholders, *_: placeholders)
        kaldi_ec.import_vosk(VOSK, home / "old")
    assert Lang(home / "old/lang").phones[19] == "pAC_B"
    return home


def test_an_import_names_each_phone_rightly_or_by_a_word_that_has_it(imports):
    lang, true, lexicon = Lang(imports / "new/lang"), Lang(LANG), lexicon_of(FIXTURES / "lexicon.txt")
    for phone, name in lang.bases.items():
        example = re.fullmatch(r"(.+)\[(\d)\]", name)
        assert true.bases[phone] == (lexicon[example[1]][0][int(example[2]) - 1] if example else name)
    assert not any(PLACEHOLDER.search(path.read_text()) for path in imports.glob("new/**/*.txt"))


def test_the_articulatory_prior_knows_the_named_phones_and_only_those(imports):
    phones = Vocabulary(Lang(imports / "new/lang")).phones
    inventory = Inventory(phones, phones, ())
    from_p = dict(zip(inventory.recognised, inventory.distance[inventory.phone_ids["P"]]))
    assert from_p["P"] < from_p["B"] < from_p["Z"] < from_p["AE"]
    assert all(
        (sound.manner == "other")
        for name, sound in zip(inventory.recognised, inventory.recognised_sounds)
        if "[" in name
    )
    short = Inventory(["pa[1]", "ba[1]", "Ba[1]"], ["pa[1]", "ba[1]", "Ba[1]"], ())  # these spell IPA
    assert set(short.distance.ravel()) == {0.0, 4.0}


@pytest.mark.parametrize("age", ["old", "new"])
def test_words_take_new_names_and_placeholders_alike(imports, tmp_path, age):
    lines = ["A K AE BOY[2]", "B pAT pAB pAZ", "C CAT[1] pAB TOY[2]"]
    (tmp_path / "words").write_text("\n".join(lines))
    lang = Lang(imports / age / "lang")
    wanted = Lang(LANG).word_phones(["K", "AE", "OY"])
    assert [each.phones for each in read_user_words(tmp_path / "words", lang)] == [wanted] * 3
    (tmp_path / "words").write_text("A K CAT[4]")
    with pytest.raises(KaldiEcError, match=r"CAT\[4\] is not one of.*AE AH B .*second sound") as error:
        read_user_words(tmp_path / "words", lang)
    assert not PLACEHOLDER.search(str(error.value))


def test_the_report_of_an_old_model_is_that_of_a_new_one(imports, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/utt2spk").write_text("ann-1 ann\n")
    true = {name: phone for phone, name in Lang(LANG).bases.items()}
    for age in ("old", "new"):
        lang = Lang(imports / age / "lang")
        vocabulary = Vocabulary(lang)
        inventory = Inventory(vocabulary.phones, vocabulary.phones, vocabulary.units)
        counts = Counts.total(
            Counts.of(
                Event.HEARD,
                inventory.phone_ids[lang.bases[true[meant]]],
                inventory.recognised_ids[lang.bases[true[heard]]],
                times,
            )
            for meant, heard, times in [("K", "T", 9), ("K", "K", 1), ("OY", "AE", 5)]
        )
        (model := tmp_path / age).mkdir()
        save_model(ConfusionModel(inventory, speakers={"ann": Speaker(counts)}), model)
        kaldi_ec.write_report(tmp_path / "data", lang.path, out=tmp_path / f"{age}.html", model=model)
    old, new = Page(tmp_path / "old.html"), Page(tmp_path / "new.html")
    first, second = rows(old["speaker-1"], "Sound confusions")
    assert first[:5] == ["K /k/", "T /t/", "9 of 10", "90%", "fronting; mostly as a whole word"]
    assert re.fullmatch(r"[BT]OY\[2\] \(as in [BT]OY, [BT]OY\)", second[0])
    assert old.source.replace("“old”", "“new”") == new.source and not PLACEHOLDER.search(old.source)


def test_an_import_with_the_names_of_an_old_one_is_the_same(imports, tmp_path):
    importer.write_imported(VoskDir(VOSK), tmp_path, names_from=Lang(imports / "old/lang"))
    files = [path.relative_to(tmp_path) for path in tmp_path.rglob("*") if path.is_file()]
    assert all((tmp_path / name).read_bytes() == (imports / "old" / name).read_bytes() for name in files)


def test_an_old_profile_reports_with_names_and_takes_words_with_either(tmp_path_factory, tmp_path):
    data = part_of(synthetic_speech(tmp_path_factory) / "adapt", tmp_path / "data", 1, count=12)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importer, "readable_names", lambda placeholders, *_: placeholders)
        kaldi_ec.personalize(VOSK, data, profile := tmp_path / "profile")
    assert PLACEHOLDER.search((profile / "confusions/counts.tsv").read_text())
    kaldi_ec.write_report(data, profile / "lang", out=tmp_path / "report.html", model=profile)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "/k/" in page and not PLACEHOLDER.search(page)
    graphs = []
    for line in ("KAK K AE K", "KAK pAT pAB pAT"):
        (tmp_path / "words").write_text(line)
        kaldi_ec.export(profile, tmp_path / "out", words=tmp_path / "words")
        graphs.append((tmp_path / "out/graph/HCLr.fst").read_bytes())
        shutil.rmtree(tmp_path / "out")
    assert graphs[0] == graphs[1] != (VOSK / "graph/HCLr.fst").read_bytes()
