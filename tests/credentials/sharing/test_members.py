"""What one member's commands and troubles mean for the others, and mounts with settings."""

import json

import pytest
import trio

from authctl.common.vault_variables import vault_table
from authctl.errors import AuthctlError
from authctld.activity.file import Query
from authctld.base.peer import NOBODY
from authctld.base.secret import Secret
from authctld.base.tasks import Bell
from authctld.credentials.profiles import edits, transfer
from authctld.credentials.store import passphrase
from authctld.process.alerts import Alerts

WORK = "profiles/work"


def fails(words):
    return pytest.raises(AuthctlError, match=words)


async def actions(machine):
    await machine.rig.log.save()
    rows = await machine.rig.log.read(Query(), 999)
    return [json.loads(line).get("action") for _, line in rows]


async def test_a_secret_that_may_not_be_shown_is_not_published(site, autojump_clock):
    a, b = await site.pair("work")
    a.fail("away")
    await a.add_key("fake-two")
    await a.configure("profiles", "work", "reveal", "never")
    for _ in ("away", "back"):
        with fails("would go to the vault.*authctl leave work"):
            await a.add_key("fake-three")
        a.fail(None)
        await trio.sleep(120)
    assert await b.secret("work") == "fake-one"
    assert "has not reached the other machines" in a.problems and "never" in a.problems
    assert "fake-t" not in json.dumps(site.vault.entries)


async def test_a_new_secret_is_logged_and_checked_again_as_it_is_stored(site, autojump_clock):
    """Minutes may pass between the question and the save, as in a browser."""
    a, _ = await site.pair("work")

    async def store(key):
        async with a.profiles.editing("work", may_destroy=True) as edit:
            new = edits.draft(a.profiles, "work", {"kind": "api_key"}, {"secret": Secret(key)})
            await edits.install(a.profiles, edit, new)

    async def rows():
        await a.rig.log.save()
        found = [json.loads(line) for _, line in await a.rig.log.read(Query(), 999)]
        return sum(row["count"] for row in found if row.get("action") == "fleet.share")

    before = await rows()
    await store("fake-two")
    assert await rows() == before + 1
    await a.configure("profiles", "work", "reveal", "never")
    with fails("never"):
        await store("fake-three")
    assert a.rig.records.secrets.get("work")["secret"] == Secret("fake-two")


async def test_a_login_that_may_not_be_shown_is_refused_but_still_renewed(site, autojump_clock):
    a, b = await site.pair()
    old = await b.secret()
    await a.configure("profiles", "sso", "reveal", "never")
    settings = {"issuer": "https://id.test"}
    with fails("would go to the vault"):
        await a.rig.credentials.logins.start(
            "sso", settings, None, NOBODY, device=False, agreed=True
        )
    await a.rig.refresh("sso")
    await trio.sleep(60)
    assert site.issuer.counts["refreshes"] == 1
    assert await b.secret() == site.vault.data("profiles/sso")["secret"]["access_token"] != old


async def test_leave_and_logout_ask_and_the_others_log_the_loss(site, autojump_clock):
    a, b = await site.pair("work")
    with fails("from the vault and every machine"):
        await edits.logout(a.profiles, "work", agreed=False)
    await a.add_key("fake-two"), await trio.sleep(60)
    await edits.logout(a.profiles, "work", agreed=True), await trio.sleep(60)
    assert {"fleet.replaced", "fleet.logged_out"} <= set(await actions(b))
    await a.add_key("fake-three")
    for machine in (b, a):
        for force in (False, True):
            with fails("this deletes"):
                await machine.fleet.leave("work", force=force, agreed=False)
        assert "fake-three" in json.dumps(site.vault.data(WORK))
        assert await machine.fleet.leave("work", force=False, agreed=True) == (machine is a)
    assert await a.secret("work") == "fake-three" and not a.profiles.get("work").shared


async def test_the_advice_to_a_member_with_no_budget_brings_it_back(site, autojump_clock):
    a, b = await site.pair("work", budget=5, budget_per="month")
    for key in ("budget", "budget_per"):
        await b.configure("profiles", "work", key, None)
    assert b.problems.endswith("Run: authctl join work")
    with fails("deletes the budget of every machine"):
        await b.share("work")
    await b.join("work"), await trio.sleep(60)
    for machine in (a, b):
        assert machine.profiles.get("work").budget == 5 and not machine.problems
    await b.configure("profiles", "work", "budget", None)
    await b.share("work", yes=True), await trio.sleep(60)
    assert a.profiles.get("work").budget is None


async def test_nobody_is_told_to_overwrite_a_key_that_they_only_lack(
    site, autojump_clock, monkeypatch
):
    a, b = await site.pair("work")
    b.fail("expired")
    await a.add_key("fake-two")
    with pytest.raises(AuthctlError, match="Run: .*EDITOR.*/b/token"):
        await b.secret("work", rejected=(await b.rig.obtain("work")).generation)
    assert (await b.row("work"))["fix"].endswith("/b/token")
    assert "refused our token" in b.problems
    b.fail(None), await trio.sleep(60)
    assert await b.secret("work") == "fake-two"

    monkeypatch.setattr(passphrase, "COST", {"memory_kib": 8, "passes": 1, "lanes": 1})
    await a.configure("profiles", "work", "shared", None)  # as the last release left it
    archive, phrase, new = site.folder / "archive", Secret("fake-phrase"), await site.machine("new")
    await transfer.export(a.profiles, archive, phrase, [], [])
    await transfer.bring_in(new.profiles, archive, phrase, agreed=False, replace=False)
    assert (await new.row("work"))["fix"] == "authctl join work"
    await new.join("work")
    assert await new.secret("work") == "fake-two"


async def test_a_mount_that_keeps_versions_keeps_no_old_key(site, autojump_clock):
    site.vault.keeps_versions = True
    a, b = await site.pair("work")
    await a.add_key("fake-two")
    assert "fake-one" not in json.dumps(site.vault.old)
    site.vault.forbidden.add("destroy")
    await edits.logout(a.profiles, "work", agreed=True)
    assert "the vault keeps earlier secrets" in a.problems
    site.vault.forbidden.clear(), await trio.sleep(60)
    assert "fake-" not in json.dumps(site.vault.old) and not a.problems
    await a.add_key("fake-three")
    for machine in (b, a):
        await machine.fleet.leave("work", force=False, agreed=True)
    assert "fake-" not in json.dumps([site.vault.old, site.vault.entries])


async def test_a_mount_that_expires_entries_is_refused_or_named(site, autojump_clock):
    a, b = await site.pair("work")
    site.vault.expires = True
    await a.add_key("fake-two", name="other")
    with fails("delete_version_after=0s"):
        await a.share("other")
    await trio.sleep(60)
    assert "delete_version_after" in b.problems and not a.profiles.shared("other")
    site.vault.expires = False
    await a.share("work"), await trio.sleep(60)
    assert not a.problems + b.problems


async def test_a_job_takes_its_token_and_namespace_from_its_variables(
    site, autojump_clock, monkeypatch
):
    given = {"AUTHCTL_VAULT_PATH": "team", "BAO_ADDR": "https://v.test", "VAULT_NAMESPACE": " "}
    assert vault_table({"VAULT_ADDR": "https://v.test"}) is None
    with fails("VAULT_TOKEN is not"):
        vault_table(given)
    table = vault_table(given | {"VAULT_TOKEN": "fake-job"})
    assert table == {"url": "https://v.test", "path": "team", "machine": "ci"}

    a, job = (await site.pair("work"))[0], await site.machine("job")
    monkeypatch.setenv("VAULT_TOKEN", "fake-job\n")
    await job.configure("vault", "token_file", None)
    for machine in (a, job):
        await machine.configure("vault", "namespace", "admin/ml")
    await job.join("work", guest=True)
    assert (job.headers["x-vault-token"], job.headers["x-vault-namespace"]) == (
        "fake-job",
        "admin/ml",
    )
    await trio.sleep(60)
    assert a.headers["x-vault-token"] == "fake-vault-token" and "authctl trust work" in a.problems


async def test_a_lasting_outage_and_an_ending_token_are_told_once(
    site, autojump_clock, monkeypatch
):
    a, told = (await site.pair("work"))[0], []
    monkeypatch.setattr(Alerts, "_notify", lambda *facts, **_: told.append(facts[-1]))
    a.rig.nursery.start_soon(Alerts(a.rig.credentials, Bell(), a.folder, a.rig.nursery).run)
    for seconds in (200, 2000):
        assert not told
        a.fail("sealed"), await trio.sleep(seconds)
        a.fail(None), await trio.sleep(200)
    site.vault.token = {"ttl": 7000, "creation_ttl": 86400}
    await trio.sleep(2000)
    assert ["operator" in told[0], told[1][-8:], len(told)] == [True, "/a/token", 2]
    assert "will end our token within 2 h" in a.problems
    site.vault.token["ttl"] = 86400
    await trio.sleep(60)
    assert not a.problems
