"""The CLI in odd surroundings: closed or full streams, a deleted folder, an old locale."""

import json
import os
import subprocess

import pytest

from authctl.discover import ant


def shell(home, script):
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True, cwd=home.path)
    assert "Traceback" not in done.stderr and "Exception ignored" not in done.stderr, done.stderr
    return done


def test_streams_that_are_closed_full_or_not_utf8(home, standin):
    home.add_key(standin)
    for command in ("headers", "status"):
        full = shell(home, f"authctl {command} >/dev/full")
        assert (full.returncode, full.stderr) == (1, "authctl: No space left on device\n")
    assert shell(home, "authctl status --check >&-").returncode == 0
    assert shell(home, "authctl ask hi 0>/dev/null").returncode == 1
    # Whoever reads stdout would take the message for a key.
    silenced = shell(home, "authctl token -p nobody 2>&-")
    assert (silenced.returncode, silenced.stdout) == (1, "")
    (folder := home.path / "snow☃").mkdir()
    home.run("use", "work", "--here", cwd=folder)
    assert r"snow\u2603" in home.run("status", cwd=folder, env={"PYTHONIOENCODING": "ascii"}).stdout


def test_a_deleted_folder_keeps_its_payer(home, standin):
    home.add_key(standin)
    key = home.add_key(standin, "client")
    (project := home.path / "project").mkdir()
    home.run("use", "client", "--here", cwd=project)
    home.program("claude", "#!/bin/sh\necho ran")
    gone = "mkdir project/build && cd project/build && rmdir ../build && authctl"
    assert shell(home, f"{gone} token").stdout == key + "\n"
    assert shell(home, f"{gone} run -- claude").stdout == "ran\n"
    refused = shell(home, f"{gone} use work --here")
    assert refused.returncode == 1
    assert "this folder has been deleted" in refused.stderr


@pytest.mark.parametrize("words", [["token"], ["run", "--", "true"]])
def test_an_empty_profile_name_does_not_select_the_default(home, words):
    assert "is empty" in home.run(words[0], "-p", "", *words[1:], code=2).stderr


def test_a_value_that_no_frame_can_carry(home):
    port = ["--issuer", "http://127.0.0.1:9", "--client-id", "c", "--redirect-port", "9" * 30]
    assert "too large" in home.run("login", *port, code=1).stderr
    settings = {"ANTHROPIC_API_KEY": "sk-ant-api03-fake-x", "ANTHROPIC_BASE_URL": "https://\ud800"}
    assert "not Unicode" in home.run("import", "-", input=json.dumps(settings), code=1).stderr


def test_an_ant_folder_that_cannot_be_looked_into_holds_no_profile(tmp_path):
    folder = tmp_path / ("x" * (os.pathconf(tmp_path, "PC_NAME_MAX") + 1))
    assert ant.in_folder(folder) == []
