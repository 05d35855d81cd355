"""The real systemd-creds, with a host key of the test's own."""

import base64

import pytest

from authctl import AuthctlError
from authctld.base.events import Events
from authctld.credentials.store.store import Store
from authctld.credentials.store.systemd_credential import bound_to_pcrs


async def reopened(folder):
    await (store := Store(folder, Events())).open()
    if store.problem:
        await store.unlock()  # the start gives systemd-creds only a few seconds
    return store


async def test_only_this_host_opens_the_store(tmp_path, monkeypatch):
    (folder := tmp_path / "state").mkdir()
    store = await reopened(folder)
    await store.commit({("s", "k"): 1})
    with pytest.raises(AuthctlError, match="host key is not used"):
        await store.move("systemd")

    monkeypatch.setenv("SYSTEMD_CREDENTIAL_SECRET", str(tmp_path / "host.key"))
    await store.move("systemd")
    assert {path.name for path in folder.iterdir()} == {"store.json", "store.cred"}
    assert (await reopened(folder)).get("s", "k") == 1

    assert not bound_to_pcrs((folder / "store.cred").read_bytes())

    monkeypatch.setenv("SYSTEMD_CREDENTIAL_SECRET", str(tmp_path / "another-host.key"))
    with pytest.raises(AuthctlError, match="Only the machine that made store.cred"):
        await reopened(folder)
    (folder / "store.cred").unlink()
    with pytest.raises(AuthctlError, match="store.cred is missing"):
        await reopened(folder)


# The first bytes of what systemd 257 made for a user on a machine with a TPM, up to the PCR mask.
WITH_TPM = "ef4ac13679a9480ea7db68897f9f165d 20000000010000000c00000010000000"
WITH_TPM += "9253a7037127d83115a0972500000000"


@pytest.mark.parametrize("mask", [0, 1 << 7])
async def test_a_key_that_a_firmware_update_would_lose_is_refused(tmp_path, monkeypatch, mask):
    sealed = base64.b64encode(bytes.fromhex(WITH_TPM) + mask.to_bytes(8, "little") + b"sealed")
    (program := tmp_path / "systemd-creds").write_text(
        f"""#!/bin/sh
        case $1 in
        --version) echo systemd 257 ;;
        encrypt) cat > {tmp_path}/plain; echo {sealed.decode()} ;;
        decrypt) cat > /dev/null; cat {tmp_path}/plain ;;
        esac"""
    )
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:/usr/bin:/bin")
    monkeypatch.setenv("SYSTEMD_CREDENTIAL_SECRET", str(tmp_path / "host.key"))
    holder = Store(tmp_path, Events()).holders["systemd"]
    if mask:
        with pytest.raises(AuthctlError, match="a firmware update would lose"):
            await holder.create(None)
        assert not (tmp_path / "store.cred").exists()
        (tmp_path / "store.cred").write_bytes(sealed)  # as release 0.1.0 left it
    else:
        await holder.create(None)
    assert await holder.fetch({}, "user", None) == (tmp_path / "plain").read_bytes()
    assert bool(holder.warning) == bool(mask)
