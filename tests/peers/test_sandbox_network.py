"""Node and npm in the sandbox's network, with no proxy variables."""

import json
import os
import tarfile

import pytest

from harness.isolation import ROOT
from harness.project import repository
from sandbox.network.world import Runs

pytestmark = pytest.mark.peer


@pytest.fixture
def runs(home, standin):
    home.add_key(standin)
    runs = Runs(home, repository(home))
    node = (ROOT / ".peers/node/node_modules/.bin/node").resolve()
    runs.env["PATH"] = f"{node.parent}:{os.environ['PATH']}"
    return runs


@pytest.mark.parametrize("flags", ["--sandbox", "--allow-host public.test"])
def test_nodes_fetch(runs, flags):
    script = "fetch('https://public.test/hello').then(r => r.text()).then(console.log)"
    assert runs.run(flags, "node", "-e", script).stdout.strip() == "hello"


def test_npm_installs_from_the_companys_registry(runs, home):
    package = {"name": "tiny", "version": "1.0.0"}
    with tarfile.open(runs.world.www / "tiny.tgz", "w:gz") as archive:
        archive.add(home.write("tiny.json", json.dumps(package)), "package/package.json")
    version = package | {"dist": {"tarball": "https://index.corp/tiny.tgz"}}
    listing = {"name": "tiny", "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": version}}
    (runs.world.www / "tiny").write_text(json.dumps(listing))
    home.write(".npmrc", f"registry=https://index.corp/\ncafile={runs.world.ca}\n")
    done = runs.run("--sandbox", "npm", "install", "--no-audit", "--fetch-retries=0", "tiny")
    assert (runs.project / "node_modules/tiny/package.json").exists()
    assert "refused" not in done.stderr
