"""When the daemon asks a metadata server. Every vendor's is moved to loopback here."""

import pytest

from authctl.errors import AuthctlError
from authctl.spawn import daemon_environment
from credentials.clouds.accounts import HELLO, add, add_all, plain_client
from credentials.clouds.sky import PROJECT

PREFIXES = {"bedrock": "/latest/", "vertex": "/computeMetadata/", "foundry": "/metadata/"}
SWITCHES = {
    "AWS_EC2_METADATA_DISABLED": "false",
    "NO_GCE_CHECK": "false",
    "AZURE_TOKEN_CREDENTIALS": "prod",
}


def start_as_on_a_cloud_machine(home, sky, switches=SWITCHES):
    moved = {
        "AWS_EC2_METADATA_SERVICE_ENDPOINT": sky.url,
        "GCE_METADATA_HOST": sky.host,
        "GCE_METADATA_IP": sky.host,
        "AZURE_POD_IDENTITY_AUTHORITY_HOST": sky.url,
    }
    return home.start_daemon(moved | switches)


def test_none_is_asked_until_a_profile_on_that_chain_is_used(home, sky, standin):
    daemon = start_as_on_a_cloud_machine(home, sky)
    for kind in PREFIXES:
        add(home, sky, f"machine-{kind}", kind)  # the first becomes the default
    home.add_key(standin, fallback=[f"machine-{kind}" for kind in PREFIXES])
    daemon.terminate()
    daemon.wait()

    start_as_on_a_cloud_machine(home, sky)
    home.run("status")
    home.run("doctor", code=None)
    home.run("use", "auto")
    assert home.call("headers")["profile"] == "work"
    plain_client(home, "work").messages.create(**HELLO)
    home.run("use", "machine-vertex")
    add_all(home, sky)  # a stored secret needs no chain
    for profile in "invoke", "vertex", "foundry":
        home.call("headers", profile=profile)
    assert not sky.metadata

    for kind, prefix in PREFIXES.items():
        plain_client(home, f"machine-{kind}").messages.create(**HELLO)
        asked = {request.route for request in sky.metadata} - {"/"}
        assert asked and all(path.startswith(prefix) for path in asked)
        sky.metadata.clear()
    assert any(f"/projects/{PROJECT}/" in request.path for request in sky.calls)


def test_the_switches_that_this_suite_sets_turn_every_look_up_off(home, sky):
    # As a client passes them on. The moved addresses show what would otherwise have been asked.
    switches = {name: daemon_environment()[name] for name in SWITCHES}
    start_as_on_a_cloud_machine(home, sky, switches)
    for kind in PREFIXES:
        add(home, sky, kind, kind)
        with pytest.raises(AuthctlError, match="no usable"):
            home.call("headers", profile=kind)
    assert not sky.metadata
