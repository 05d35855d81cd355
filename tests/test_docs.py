"""The README and the docs do what they say."""

import re
import shlex
import subprocess
import sys

import pytest

from authctl.cli import parser
from authctld.config.parse import parse
from authctld.credentials.kinds.table import CONFIG_KEYS
from harness.isolation import ROOT
from harness.tunnel import inspecting_proxy

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.S | re.M)
    return [(language, code) for language, code in found if language in languages]


def pages_with(*languages):
    pages = [page for page in PAGES if blocks(page, *languages)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("sh", "python")
def test_the_examples_run(page, home, standin, tmp_path):
    # The examples name the real API. A proxy with a CA of its own leads them to the stand-in.
    with inspecting_proxy(standin, tmp_path, "api.anthropic.com") as (proxy, ca_file, *_):
        home.write_config(f'[network]\nproxy = "{proxy}"\nca_file = "{ca_file}"\n')
        env = {"HTTPS_PROXY": proxy, "SSL_CERT_FILE": ca_file, "CURL_CA_BUNDLE": ca_file}
        env = {name: str(value) for name, value in env.items()}
        typed = standin.add_key()
        if page.name != "README.md":  # which starts from nothing
            home.run("add", "work", input=typed)
            typed = ""
        for language, code in blocks(page, "sh", "python"):
            command = ["bash", "-eo", "pipefail", "-c"]
            if language == "python":
                behind_proxy = "import authctl" not in code and ", authctl" not in code
                command = [
                    *(["authctl", "run", "--"] if behind_proxy else []),
                    sys.executable,
                    "-c",
                ]
            pipes = {
                "stdin": subprocess.PIPE,
                "stdout": subprocess.PIPE,
                "stderr": subprocess.STDOUT,
            }
            example = home.spawn(*command, code, env=env, text=True, **pipes)
            output, typed = example.communicate(typed)[0], ""
            assert example.returncode == 0, f"{code}\n{output}"


@pages_with("toml")
def test_the_configs_load(page):
    for _, text in blocks(page, "toml"):
        assert parse(text, CONFIG_KEYS, {}) != parse("", CONFIG_KEYS, {})


def authctl_commands(page):
    for _, text in blocks(page, "console"):
        for line in re.findall(r"^\w*\$ (.*(?:\n +\S.*)*)", text.replace("\\\n", " "), re.M):
            words = shlex.shlex(line, posix=True, punctuation_chars=True)
            words.whitespace_split = True
            for command in re.findall(r"(?:^|\0)authctl\0([^|<>&;]*)", "\0".join(words)):
                yield command.strip("\0").split("\0")


def test_the_other_commands_parse():
    commands = [words for page in PAGES for words in authctl_commands(page)]
    assert ["service", "uninstall"] in commands
    for name, *arguments in commands:
        parser.load(name)[1].parse_args(arguments)  # exits if it is wrong, and names the command


def test_the_links_lead_somewhere():
    links = [(p, link) for p in PAGES for link in re.findall(r"\]\((?!http)(.*?)\)", p.read_text())]
    assert links
    for page, link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), f"{page.name}: {link}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
            assert anchor in anchors, f"{page.name}: {link}"
