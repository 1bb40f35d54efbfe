"""The page in a real Chromium, with a file of SYNTHETIC speech as its microphone.

The tests are one person's visit, in order, from an empty home to better words. Set ``KALDI_EC_SCREENSHOTS``
to a folder to get a picture of each screen at two widths.
"""

import os
import re
import shutil
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import soxr
from axe_playwright_python.base import AXE_SCRIPT
from playwright.sync_api import expect, sync_playwright

import kaldi_ec
from demo_fixtures import VOSK
from published_model import RATE, edit_distance
from serving import PATIENCE, Server, background, eventually, say, sentences, wav

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on the PATH")

PROMPT = "The cat is taking the hat"
HOSTILE = "<img src=x onerror=alert(1)>"
WCAG = ["wcag2a", "wcag2aa", "wcag21a", "wcag21aa", "wcag22aa", "best-practice"]
SMALL_TARGETS = """() => [...document.querySelectorAll("button, a, summary, input, textarea")]
    .filter((each) => each.checkVisibility())
    .filter((each) => Math.min(each.offsetWidth, each.offsetHeight) < 44)
    .map((each) => each.outerHTML)"""
# Marks the level meter once it has risen and fallen again. It counts ticks, so a stalled page is no pause.
WATCH_METER = """(meter) => {
    delete meter.dataset.spoken;
    let quietTicks = -Infinity;
    const timer = setInterval(() => {
        quietTicks = parseFloat(meter.style.width) > 25 ? 0 : quietTicks + 1;
        if (quietTicks < 25) return;
        meter.dataset.spoken = "true";
        clearInterval(timer);
    }, 20);
}"""
# Notes every text that an element shows, however briefly.
WATCH_TEXT = """(node) => new MutationObserver(() => (node.dataset.shown += ` ${node.textContent}`))
    .observe(node, {childList: true})"""


@pytest.fixture(scope="module")
def visit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    microphone = folder / "microphone.wav"
    arguments = [
        "--use-fake-ui-for-media-stream",
        "--use-fake-device-for-media-stream",
        f"--use-file-for-fake-audio-capture={microphone}%noloop",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--disable-gpu",
    ]
    with Server(VOSK, "--home", folder / "home") as server, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=arguments)
        context = browser.new_context(permissions=["clipboard-read", "clipboard-write"])
        context.set_default_timeout(1000 * PATIENCE)
        expect.set_options(timeout=1000 * PATIENCE)
        page = context.new_page()
        faults = []
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda sent: server.url not in sent.url and faults.append(sent.url))
        yield SimpleNamespace(page=page, server=server, folder=folder, home=folder / "home", failed=None)
        browser.close()
    assert not faults


@pytest.fixture(autouse=True)
def ends_at_a_failure(request, visit):
    """Each step needs those before it, and would wait in vain for what they left undone."""
    if visit.failed:
        pytest.skip(f"the visit ended at {visit.failed}")
    failures = request.session.testsfailed
    yield
    if request.session.testsfailed > failures:
        visit.failed = request.node.name


def put_in_microphone(visit, samples):
    """Chromium plays it from the beginning whenever the page opens the microphone."""
    padded = np.concatenate([background(0.3), samples, background(5)])
    (visit.folder / "microphone.wav").write_bytes(wav(soxr.resample(padded, RATE, 48000), 48000))


def press(page, name, within=None):
    """With the keyboard. A second press within half a second would be taken for a tremor."""
    button = (within or page).get_by_role("button", name=name).first
    expect(button).not_to_have_attribute("aria-busy", "true")
    page.wait_for_timeout(button.evaluate("(each) => Math.max(0, (each.pressed ?? 0) + 520 - Date.now())"))
    button.press("Enter")
    page.evaluate("() => { document.activeElement.pressed = Date.now(); }")


def speak_after_pressing(page, name, meter):
    """Returns when the speech in the microphone has ended."""
    page.locator(meter).evaluate(WATCH_METER)
    press(page, name, page.get_by_role("main"))
    expect(page.locator(meter)).to_have_attribute("data-spoken", "true")


def go_to(page, screen):
    page.get_by_role("navigation").get_by_role("button", name=screen).press("Enter")
    expect(page.get_by_role("heading", name=screen, exact=True)).to_be_visible()


def let_go_of_microphone(page):
    go_to(page, "Learn")
    go_to(page, "Record")


def check_screen(page, name):
    """No fault that axe can find, no sideways scrolling, and no target under 44 pixels, at two widths."""
    if not page.evaluate("() => 'axe' in window"):
        page.evaluate(AXE_SCRIPT)
    for width, scheme in ((320, "dark"), (1024, "light")):
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(color_scheme=scheme)
        found = page.evaluate(
            "async (runOnly) => (await axe.run({runOnly, preload: false})).violations", WCAG
        )
        assert not [(each["id"], [node["html"] for node in each["nodes"]]) for each in found]
        assert page.evaluate("() => document.documentElement.scrollWidth") <= width
        assert not page.evaluate(SMALL_TARGETS)
        if folder := os.environ.get("KALDI_EC_SCREENSHOTS"):
            page.screenshot(path=Path(folder, f"{name}-{width}.png"), full_page=True)


def transcripts(visit):
    return sorted(path.read_text().strip() for path in (visit.home / "recordings").glob("*.txt"))


def test_words_are_saved_and_become_prompts(visit):
    page = visit.page
    page.goto(f"{visit.server.url}#words")
    page.get_by_label("Commands", exact=True).fill("seven (")
    page.get_by_label("Your own writing").fill(f"{PROMPT}.")
    press(page, "Save")
    expect(page.locator("#words-status")).to_contain_text("unpaired")
    page.reload()
    expect(page.get_by_label("Your own writing")).to_have_value(f"{PROMPT}.")
    page.get_by_label("Commands", exact=True).fill("")
    check_screen(page, "words")
    go_to(page, "Record")
    assert eventually(lambda: visit.server.api("GET", "prompts")[0].startswith(PROMPT))


def test_the_check_of_the_microphone_tells_silence_from_speech(visit):
    page = visit.page
    put_in_microphone(visit, background(1))
    press(page, "Check the microphone")
    press(page, "Stop")
    expect(page.locator("#take-status")).to_contain_text("Nothing was heard")
    let_go_of_microphone(page)
    put_in_microphone(visit, say("SEVEN"))
    speak_after_pressing(page, "Check the microphone", "#record-level")
    press(page, "Stop")
    expect(page.locator("#take-status")).to_contain_text("The microphone works")
    let_go_of_microphone(page)
    assert not transcripts(visit)


def test_one_key_records_a_prompt_and_shows_the_next(visit):
    page = visit.page
    spoken = say(PROMPT)
    put_in_microphone(visit, spoken)
    expect(page.locator("#prompt")).to_contain_text(PROMPT)
    speak_after_pressing(page, "Record", "#record-level")
    page.keyboard.press("Space")
    expect(page.locator("#take-status")).to_contain_text(f"Saved: “{PROMPT}")
    expect(page.locator("#prompt")).not_to_contain_text(PROMPT)
    expect(page.locator("#amount")).to_contain_text("1 recording,")
    (path,) = (visit.home / "recordings").glob("*.wav")
    recorded = soxr.resample(*soundfile.read(path), RATE)
    assert len(recorded) > len(spoken) and np.sum(recorded**2) == pytest.approx(
        np.sum((spoken / 32768) ** 2), 0.1
    )
    assert transcripts(visit)[0].startswith(PROMPT)
    check_screen(page, "record")


def test_a_reload_in_the_middle_of_a_take_loses_nothing(visit):
    page = visit.page
    let_go_of_microphone(page)
    speak_after_pressing(page, "Record", "#record-level")
    page.reload()
    expect(page.locator("#take-status")).to_contain_text("Saved 1 interrupted take")
    assert len(transcripts(visit)) == 2


def test_recordings_are_reviewed_deleted_and_uploaded_and_their_text_stays_text(visit):
    page = visit.page
    page.get_by_text("Your recordings", exact=True).press("Enter")
    newest = page.locator("#recordings li").first
    press(page, "Edit", newest)
    page.get_by_label("Type what was said").fill(HOSTILE)
    page.keyboard.press("Enter")
    status = page.locator("#review-status")  # it changes once the files and the list have
    expect(status).to_contain_text("saved")
    expect(newest).to_contain_text(HOSTILE)
    for action, said, count in (("Delete", "Deleted", 1), ("Undo", "back", 2), ("Delete", "Deleted", 1)):
        press(page, action)
        expect(status).to_contain_text(said)
        assert page.locator("#recordings li").count() == len(transcripts(visit)) == count
    files = {"letter.doc": b"no audio in here"}
    for index, text in enumerate(sentences(9, seed=2)):
        files |= {f"{index}.wav": wav(say(text)), f"{index}.txt": text.capitalize().encode("utf-16")}
    page.locator("#files").set_input_files(
        [{"name": n, "mimeType": "", "buffer": b} for n, b in files.items()]
    )
    expect(status).to_contain_text("Added 9 recordings. letter.doc: This file")
    assert sentences(9, seed=2)[0].capitalize() in transcripts(visit) and HOSTILE not in transcripts(visit)
    check_screen(page, "review")


def test_learning_can_be_cancelled_and_ends_in_plain_words_a_report_and_a_model(visit):
    page = visit.page
    press(page, "Go on to Learn")
    learn = page.get_by_role("main")
    press(page, "Learn", learn)
    press(page, "Cancel")
    expect(page.locator("#learn-status")).to_contain_text("cancelled")
    press(page, "Learn", learn)
    expect(page.locator("#learn-step")).to_contain_text("the")
    check_screen(page, "learning")
    expect(page.locator("#verdict")).to_contain_text("fewer mistakes")
    assert int(page.inner_text("#after")) < int(page.inner_text("#before"))
    check_screen(page, "learned")
    with page.expect_download() as download:
        press(page, "Download the model")
    assert "my-model/am/final.mdl" in zipfile.ZipFile(download.value.path()).namelist()
    page.get_by_role("link", name="Read the report").press("Enter")
    expect(page.get_by_text("Personalised").first).to_be_visible()
    page.go_back()


def test_new_speech_gets_better_words_and_a_correction_is_saved(visit):
    page = visit.page
    recognizers = [kaldi_ec.Recognizer(VOSK), kaldi_ec.Recognizer(visit.home / "profile")]

    def errors(text, words):
        return edit_distance(text.split(), words.split())

    def gain(text):
        old, new = (errors(text, each.transcribe(say(text), RATE).text) for each in recognizers)
        return old - new

    gains = {text: gain(text) for text in sentences(8, seed=3)}
    assert sum(gains.values()) > 0
    text = max(gains, key=gains.get)
    put_in_microphone(visit, say(text))
    press(page, "Try it")
    page.locator("#partial").evaluate(WATCH_TEXT)
    speak_after_pressing(page, "Start listening", "#speak-level")
    expect(page.locator("#partial")).to_have_attribute("data-shown", re.compile("THE"))
    press(page, "Stop listening")
    page.get_by_label("Show what the original model hears").check()
    expect(page.locator("#lines .original")).to_be_visible()
    press(page, "Copy all")
    expect(page.locator("#speak-status")).to_have_text("Copied.")
    new = page.evaluate("navigator.clipboard.readText()")
    old = page.inner_text("#lines .original").removeprefix("Original model: ")
    assert errors(text, new) < errors(text, old)
    press(page, "Correct")
    check_screen(page, "speak")
    choice = page.locator(".choices button").nth(1)
    chosen = choice.inner_text()
    choice.press("Enter")
    expect(page.locator("#lines").get_by_text("Saved as a recording")).to_be_visible()
    newest = visit.server.api("GET", "recordings")[0]
    assert newest["text"] == chosen != new and newest["fault"] is None and newest["seconds"] > 1.5


def test_doubtful_words_of_a_file_are_marked_and_the_original_model_comes_back(visit):
    page = visit.page
    go_to(page, "Learn")
    press(page, "Use the original model")
    expect(page.locator("#earlier-note")).to_have_text("The original model is in use.")
    go_to(page, "Speak")
    press(page, "Clear")
    samples = soxr.resample(say(PROMPT, seed=1), RATE, 16000)
    words = kaldi_ec.Recognizer(VOSK).transcribe(samples, 16000).words
    page.locator("#speak-file").set_input_files(
        {"name": "a.wav", "mimeType": "", "buffer": wav(samples, 16000)}
    )
    doubtful = [f"{each.word} (doubtful)" for each in words if each.confidence < 0.7]
    expect(page.locator("#lines mark")).to_have_text(doubtful)
    assert 0 < len(doubtful) < len(words)


def test_one_switch_reaches_a_control_and_presses_it(visit):
    page = visit.page
    page.clock.install()
    page.reload()
    page.clock.pause_at(page.evaluate("Date.now()") / 1000 + 60)
    expect(page.get_by_role("navigation")).to_contain_text("Words")
    press(page, "One switch: off")
    visited = []
    while "Words" not in visited and len(visited) < 9:
        page.clock.run_for(4000)
        visited.append(page.evaluate("document.activeElement.textContent"))
    page.keyboard.press("Space")
    assert visited == ["Record", "Learn", "Speak", "Words"]
    expect(page.get_by_role("heading", name="Words")).to_be_focused()


class OtherSite(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


def test_another_site_in_the_same_browser_gets_nothing(visit):
    server = visit.server
    recording = server.api("GET", "recordings")[0]["id"]
    attempts = """async ([url, recording]) => {
        const outcome = (target, good) => new Promise((resolve) => {
            target[good] = () => resolve("allowed");
            target.onerror = () => resolve("refused");
        });
        await fetch(`${url}api/back`, {method: "POST", mode: "no-cors"}).catch(() => {});
        return [
            await outcome(new Audio(`${url}api/recordings/${recording}`), "onloadedmetadata"),
            await outcome(new WebSocket(url.replace("http", "ws")), "onopen"),
        ];
    }"""
    with HTTPServer(("127.0.0.1", 0), OtherSite) as site:
        threading.Thread(target=site.serve_forever, args=[0.01], daemon=True).start()
        page = visit.page.context.browser.new_page()
        page.goto(f"http://127.0.0.1:{site.server_port}/")
        before = server.api("GET", "state")["profile"]
        assert page.evaluate(attempts, [server.url, recording]) == ["refused", "refused"]
        assert server.api("GET", "state")["profile"] == before
        page.close()
        site.shutdown()
