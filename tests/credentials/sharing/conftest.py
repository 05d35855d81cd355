"""Several daemons' insides in this process, around one vault and one issuer, on a mock clock."""

import json
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
import trio

from authctld.base.clock import Moment
from authctld.base.network import Reply, Unreachable
from authctld.base.peer import NOBODY
from authctld.credentials.profiles import edits
from authctld.ipc.ops import fleet as ops
from authctld.ipc.request import Request
from authctld.usage.admission import Admission
from authctld.usage.bill import Bill
from credentials.sharing.memory_vault import MemoryVault
from harness.books import Books
from harness.rig import URL, World, add_login, running, state


class Site(World):
    def __init__(self, monkeypatch, folder, nursery):
        super().__init__(monkeypatch)
        self.vault, self.folder, self.nursery = MemoryVault(self.true_time), folder, nursery
        self.delay, self.machines = 0.01, {}  # by the port at which each reaches the vault

    async def machine(self, name, top="", skew=0):
        machine = Machine(self, name, skew)
        self.machines[machine.port] = machine
        machine.folder.mkdir()
        (machine.folder / "token").write_text("fake-vault-token")
        (machine.folder / "config.toml").write_text(
            f'{top}\n[vault]\nurl = "http://127.0.0.1:{machine.port}"\npath = "team"\n'
            f'token_file = "{machine.folder}/token"\nmachine = "{name}"\n'
        )
        await machine.start()
        return machine

    async def pair(self, name="sso", **settings):
        """Two machines that share a login or, under another name, a key."""
        a, b = await self.machine("a", skew=40_000), await self.machine("b", skew=-9_000)
        await (a.log_in() if name == "sso" else a.add_key("fake-one", **settings))
        await a.share(name)
        await b.join(name)
        return a, b

    async def _request(self, method, url, **options):
        parts = urlsplit(url)
        if (machine := self.machines.get(parts.port)) is None:
            return await super()._request(method, url, **options)
        machine.calls += 1
        await trio.sleep(self.delay)
        content = json.loads(json.dumps(options["json"]))
        fault = machine.fault(content.get("data") if content else None)
        if fault == "hung":
            await trio.sleep(options["timeout"])
        if fault in ("away", "hung"):
            raise Unreachable("no route", sent=False)
        if fault == "sealed":
            return Reply(503, {}, b'{"errors": ["Vault is sealed"]}')
        if fault == "expired":
            return Reply(403, {}, b'{"errors": ["permission denied"]}')
        machine.headers = options["headers"]
        status, headers, body = self.vault.answer(method, url.partition(parts.netloc)[2], content)
        if fault == "lost":
            raise Unreachable("the connection broke", sent=True)
        return Reply(status, headers, json.dumps(body).encode())


class Machine(Books):
    def __init__(self, site, name, skew):
        self.site, self.folder, self.skew = site, site.folder / name, skew
        self.port, self.calls, self.admitted, self.refused = 8200 + len(site.machines), 0, [], []
        self.fail(None)

    def fail(self, how, once_it_writes=None):
        """From now on, or from the first write for which the function is true."""

        def fault(data):
            if once_it_writes is None or (data and once_it_writes(data)):
                self.fail("away" if how == "lost" else how)
                return how
            return None

        self.fault = fault

    def clock(self):
        now = self.site.clock()
        return Moment(now.wall + self.skew, now.steady + abs(self.skew))

    async def start(self):
        async def run(task_status):
            async with running(self.folder, self.clock) as self.rig:
                self.profiles, self.config = self.rig.profiles, self.rig.config
                self.admission = Admission(self.config, self.site.clock, self.folder)
                self.fleet = self.rig.credentials.sharing
                self.bill = Bill(self.rig.credentials, self.admission)
                self.rig.nursery.start_soon(self.bill.run)
                task_status.started()
                await self._stopping.wait()
            await self.admission.save()
            self._stopped.set()

        self._stopping, self._stopped = trio.Event(), trio.Event()
        await self.site.nursery.start(run)

    async def stop(self):
        self._stopping.set()
        await self._stopped.wait()

    async def log_in(self):
        bundle = self.site.issuer.issue()
        await add_login(self.rig, bundle | {"expires_at": bundle["expires_at"] + self.skew})
        return bundle["access_token"]

    async def add_key(self, key, name="work", **settings):
        await self.rig.add(name, {"kind": "api_key", "base_url": URL, **settings}, {"secret": key})

    async def configure(self, *path_and_value):
        await edits.configure(self.profiles, {path_and_value[:-1]: path_and_value[-1]})

    @property
    def request(self):
        credentials = self.rig.credentials
        parts = SimpleNamespace(bill=self.bill, credentials=credentials)
        return Request(parts, NOBODY)

    async def share(self, name="sso", yes=False):
        return (await ops.share(self.request, name=name, yes=yes))["new"]

    async def join(self, name="sso", replace=False, agreed=False, guest=False):
        digest = (await self.fleet.offer(name, replace=replace))["digest"]
        options = {"replace": replace, "yes": agreed, "guest": guest}
        await ops.join(self.request, name=name, digest=digest, **options)

    async def secret(self, name="sso", rejected=None):
        return (await self.rig.obtain(name, rejected)).secret.reveal()

    async def row(self, name="sso"):
        return await state(self.rig, name)

    @property
    def problems(self):
        return " | ".join(map(str, self.rig.credentials.problems() + self.bill.problems()))


@pytest.fixture
async def site(monkeypatch, tmp_path, nursery):
    """The test itself must name `autojump_clock`, or pytest-trio does not see it."""
    return Site(monkeypatch, tmp_path, nursery)
