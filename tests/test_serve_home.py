"""The home folder and who may use it: recordings, learning and access. The speech is SYNTHETIC."""

import io
import json
import os
import shutil
import signal
import socket
import ssl
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

import kaldi_ec
from demo_fixtures import VOSK
from published_model import RATE, clear_speaker, edit_distance
from serving import Server, background, eventually, heard, say, send_audio, sentences, text_of, upload, wav

SENTENCE = "THE CAT IS TAKING THE HAT"
SPEECH = say(SENTENCE)
COMMANDS = ["THE CAT IS KICKING THE SOCK", "SEVEN", "ZERO"]
LISTS = {"words": "", "phrases": "", "text": "", "only_commands": False}
OTHER_SITE = "http://site.example"

needs_proc = pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it finds processes in /proc")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("my voice") / "home"


@pytest.fixture(scope="module")
def server(home):
    with Server(VOSK, "--home", home, "--allow-origin", "http://app.example") as running:
        yield running


@pytest.fixture(scope="module")
def learned(server):
    """The state after learning, and a client that was connected before it."""
    for text in sentences(8, seed=2):
        server.add(say(text), text)
    server.api("PUT", "words", {**LISTS, "phrases": "\n".join(COMMANDS), "words": "BEEBEE = BEE BEE"})
    with server.socket() as client:
        server.api("POST", "learn")
        yield server.learned(), client


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


# Recordings


def test_a_recording_is_an_ordinary_file_that_is_saved_once_and_can_be_deleted(server, home):
    flac = io.BytesIO()
    soundfile.write(flac, SPEECH, RATE, format="FLAC")
    before = files_of(home / "recordings")
    saved = server.api("POST", "recordings", upload(flac.getvalue(), ""))
    assert saved["fault"] is None and saved["text"] == ""
    assert server.add(SPEECH, "../the\ncat")["id"] == saved["id"]
    text, audio = sorted(files_of(home / "recordings").keys() - before.keys())
    assert text.read_text() == "../the cat\n" and audio == text.with_suffix(".wav")
    assert (soundfile.read(audio, dtype="int16")[0] == SPEECH).all()
    server.api("PUT", f"recordings/{saved['id']}", {"text": "Zoë"})
    assert text.read_text(encoding="utf-8") == "Zoë\n"
    server.api("DELETE", f"recordings/{saved['id']}")
    assert files_of(home / "recordings") == before
    assert server.request("GET", f"/api/recordings/{saved['id']}").status == 404
    assert home.stat().st_mode & 0o077 == 0


LOUDEST = int(np.abs(SPEECH).argmax())


@pytest.mark.parametrize(
    ("samples", "fault"),
    [
        (SPEECH, None),
        (SPEECH // 20, None),
        (np.zeros(RATE), "silent"),
        (50 * background(2), "silent"),
        (np.clip(60.0 * SPEECH, -32768, 32767), "clipped"),
        (np.append(background(1), SPEECH[:LOUDEST]), "cut off"),
        (np.append(SPEECH[LOUDEST:], background(1)), "cut off"),
    ],
)
def test_a_faulty_take_is_named(server, samples, fault):
    assert server.api("POST", "check", wav(samples)) == {"fault": fault}


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "message"),
    [
        ("POST", "recordings", upload(wav(background(2)), "hush"), 200, b"silent"),
        ("POST", "recordings", upload(b"a letter, and no audio", "words"), 400, b"Give WAV"),
        ("POST", "recordings", upload(wav(np.zeros(1_801_000), 1000), "long"), 400, b"over 30 minutes"),
        ("POST", "recordings", wav(SPEECH), 400, b"malformed"),
        ("PUT", "words", {**LISTS, "words": "new", "phrases": "turn (on"}, 400, b"unpaired"),
        ("PUT", "words", {"words": 1}, 400, b"malformed"),
        ("GET", "recordings/..%2F..%2Fwords.txt", None, 404, b""),
    ],
    ids=["silent", "no audio", "too long", "no transcript line", "template", "no list", "a path"],
)
def test_bad_input_is_explained_and_changes_nothing(server, home, method, path, body, status, message):
    before = files_of(home)
    response = server.request(method, f"/api/{path}", body)
    assert response.status == status and message in response.body and files_of(home) == before


def test_too_large_an_upload_is_refused_before_it_is_sent(server):
    response = server.request("POST", "/api/recordings", Content_Length=str(51 << 20))
    assert response.status == 413 and b"50 MB" in response.body


def test_a_second_server_cannot_take_the_home(server, home, cli):
    assert "in use by another" in cli("serve", "--port", 0, "--home", home, VOSK, ok=False).stderr


# Access


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": OTHER_SITE},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "http://app.example"},  # it may use the protocol, and nothing else
        {"Sec_Fetch_Site": "cross-site"},
        {"Host": "site.example", "Origin": OTHER_SITE},
        {"Host": "site.example"},
        {"Host": "127.0.0.1.site.example"},
    ],
    ids=str,
)
def test_another_site_can_neither_read_nor_change(server, home, headers):
    before = files_of(home)
    assert server.request("GET", "/api/recordings", **headers).status == 403
    assert server.request("POST", "/api/recordings", upload(wav(SPEECH), "x"), **headers).status == 403
    assert files_of(home) == before


def test_another_site_opens_no_websocket_unless_it_is_allowed(server):
    for path, origin in (("", OTHER_SITE), ("api/listen", OTHER_SITE), ("api/listen", "http://app.example")):
        with pytest.raises(InvalidStatus, match="403"):
            server.socket(path, origin=origin)
    with (
        socket.create_connection(("127.0.0.1", server.port)) as rebound,
        pytest.raises(InvalidStatus, match="403"),
    ):
        connect("ws://site.example", sock=rebound, origin=OTHER_SITE)
    with server.socket(origin="http://app.example") as client:
        assert heard(client, SPEECH)


def test_on_another_address_the_page_needs_its_token_and_the_protocol_none(tmp_path):
    with Server(VOSK, "--home", tmp_path, "--host", "0.0.0.0", "--speaker", "some one") as server:
        token = server.printed_url.partition("?token=")[2]
        assert len(token) >= 32 and "need no login" in server.log
        for path in ("/", "/?token=wrong", "/api/recordings", "/report", "/api/export"):
            assert server.request("GET", path).status == 401
        with pytest.raises(InvalidStatus, match="401"):
            server.socket("api/listen")
        welcome = server.request("GET", f"/?token={token}")
        cookie, *flags = welcome.getheader("Set-Cookie").split("; ")
        assert welcome.status == 303 and "HttpOnly" in flags
        assert (
            server.request("POST", "/api/recordings", upload(wav(SPEECH), "x"), Cookie=cookie).status == 200
        )
        assert server.request("GET", "/", Cookie=cookie, Host="site.example").status == 403
        assert len(list((tmp_path / "recordings/some_one").iterdir())) == 2
        with server.socket() as client:
            assert heard(client, SPEECH)


@pytest.mark.skipif(not shutil.which("openssl"), reason="it makes a certificate with openssl")
def test_with_a_certificate_and_phrases_a_client_gets_only_those_over_tls(tmp_path):
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test"
    command += " -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "phrases").write_text("seven\nzero\n")
    options = ["--certificate", tmp_path / "cert.pem", "--key", tmp_path / "key.pem"]
    context = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    with (
        Server(VOSK, "--phrases", tmp_path / "phrases", *options) as server,
        connect(f"wss://127.0.0.1:{server.port}", ssl=context, proxy=None) as client,
    ):
        assert server.printed_url.startswith("https://")
        assert [heard(client, say(text, clear_speaker())) for text in ("ZERO", SENTENCE)] == ["ZERO", ""]


# Learning


@pytest.fixture(scope="module")
def telling(learned, home):
    """An utterance that the two recognisers hear differently, with the old one's words and the new one's."""
    recognizers = [kaldi_ec.Recognizer(VOSK), kaldi_ec.Recognizer(home / "profile", dictate=True)]
    for text in sentences(20, seed=3):
        samples = say(text)
        old, new = (each.transcribe(samples, RATE).text for each in recognizers)
        if edit_distance(text.split(), new.split()) + 3 <= edit_distance(text.split(), old.split()):
            return samples, old, new
    pytest.fail("the profile mends no sentence")


def test_a_learned_profile_takes_over_on_a_connection_that_is_open(learned, telling):
    state, client = learned
    samples, _, new = telling
    assert state["learning"] == {"state": "done"} and state["is_up_to_date"] and state["count"] == 8
    assert heard(client, samples) == new


def test_the_pages_figures_are_those_of_the_profiles_results(learned, home):
    lines = (home / "profile/RESULTS").read_text().splitlines()
    assert f"{learned[0]['profile']['before']:.1f}" in lines[1].split()
    assert learned[0]["profile"]["after"] < learned[0]["profile"]["before"]


def test_a_new_word_is_learned_and_prompted_for_before_the_commands(server, learned, home):
    assert "BEEBEE" in (home / "profile/lang/words.txt").read_text().split()
    first, second, *_ = server.api("GET", "prompts")
    assert first == "BEEBEE" and second in COMMANDS


def test_commands_fall_back_to_dictation_unless_only_they_are_wanted(server, learned, telling):
    client = learned[1]
    lists = server.api("GET", "words")
    server.api("PUT", "words", {**lists, "only_commands": True})
    try:
        assert [heard(client, say(COMMANDS[0])), heard(client, telling[0])] == [COMMANDS[0], ""]
    finally:
        server.api("PUT", "words", lists)
    assert [heard(client, say(COMMANDS[0])), heard(client, telling[0])] == [COMMANDS[0], telling[2]]


def test_a_change_of_profile_waits_for_the_end_of_the_utterance(server, telling):
    samples, _, new = telling
    content = np.concatenate([samples, background(4), samples]).tobytes()
    old = kaldi_ec.Recognizer(VOSK).stream(RATE)
    old.accept(content)
    middle = samples.nbytes * 3 // 4
    assert server.api("POST", "back")["profile"] is None
    with server.socket() as client:
        replies = send_audio(client, content[:middle])
        assert replies[-1]["partial"] and server.api("POST", "back")["profile"]
        replies += send_audio(client, content[middle:])
        client.send('{"eof" : 1}')
        first, second = [each for each in [*replies, json.loads(client.recv())] if each.get("text")]
    old_first, old_second = [*old.ended(), old.finish()]
    assert first["text"] == old_first.text
    assert edit_distance(new.split(), second["text"].split()) < edit_distance(
        new.split(), old_second.text.split()
    )
    assert second["result"][-1]["end"] == pytest.approx(old_second.words[-1].end, abs=0.3)


def test_speech_that_has_just_begun_is_heard_whole_by_the_new_profile(server, telling):
    samples, _, new = telling
    content = samples.tobytes()
    server.api("POST", "back")
    with server.socket() as client:
        replies = send_audio(client, content[:6000])
        assert not replies[-1]["partial"] and server.api("POST", "back")["profile"]
        replies += send_audio(client, content[6000:])
        client.send('{"eof" : 1}')
        assert text_of([*replies, json.loads(client.recv())]) == new


def test_a_profile_that_another_program_puts_in_place_takes_over(server, home, learned, telling):
    samples, old, new = telling
    (home / "profile").rename(home / "elsewhere")
    assert eventually(lambda: heard(learned[1], samples) == old)
    (home / "elsewhere").rename(home / "profile")
    assert server.api("GET", "state")["profile"] and heard(learned[1], samples) == new


@needs_proc
@pytest.mark.parametrize("ending", ["failed", "cancelled"])
def test_learning_that_crashes_or_is_cancelled_leaves_the_old_profile(server, home, learned, telling, ending):
    before = files_of(home / "profile")
    assert server.api("POST", "learn")["learning"]["state"] == "running"
    (worker,) = eventually(server.children)
    if ending == "failed":
        os.kill(worker, signal.SIGKILL)
    else:
        server.api("DELETE", "learn")
    assert server.learned()["learning"]["state"] == ending and not server.children()
    assert files_of(home / "profile") == before and heard(learned[1], telling[0]) == telling[2]


def test_the_export_is_a_vosk_model_with_what_was_learned(server, learned, tmp_path):
    with zipfile.ZipFile(io.BytesIO(server.request("GET", "/api/export").body)) as archive:
        archive.extractall(tmp_path)
    models = [tmp_path / "my-model", VOSK]
    assert len({(each / "am/final.mdl").read_bytes() for each in models}) == 2
    assert kaldi_ec.Recognizer(models[0]).transcribe(SPEECH, RATE).words


@needs_proc
def test_a_server_that_is_killed_takes_its_worker_along_and_loses_nothing(server, home, telling):
    """It ends the module's server, so it comes last."""
    server.api("POST", "learn")
    (worker,) = eventually(server.children)
    server.process.kill()
    server.process.wait()
    assert eventually(lambda: has_ended(worker)) and not (home / ".serve/profile").exists()
    (home / "profile").rename(home / ".serve/outgoing")  # as if it had died while it swapped profiles
    with Server(VOSK, "--home", home) as again, again.socket() as client:
        assert again.api("GET", "state")["count"] == 8 and heard(client, telling[0]) == telling[2]


def has_ended(pid):
    try:
        return "zombie" in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return True
