"""The real broker, store and sources in this process, for faults that no socket can inject."""

import json
from contextlib import asynccontextmanager

import trio

from authctl.standin import Issuer
from authctld.activity.log import ActivityLog
from authctld.base.clock import Moment, system_clock
from authctld.base.network import Network, Reply, Unreachable
from authctld.base.peer import NOBODY
from authctld.base.watch import Watcher
from authctld.config.file import ConfigFile
from authctld.credentials import Credentials
from authctld.credentials.broker import Caller, Outcome
from authctld.credentials.kinds.oauth import OAuth
from authctld.credentials.kinds.table import CONFIG_KEYS
from authctld.credentials.profiles import edits
from authctld.credentials.store.secrets import typed

URL = "http://127.0.0.1:1"


class Rig:
    def __init__(self, config, store, nursery, clock):
        self.config, self.store, self.nursery, self.clock = config, store, nursery, clock
        self.watcher = Watcher()  # it does not run: call `check` after changing a file
        self.log = ActivityLog(config, store.path.parent)
        self.credentials = Credentials(config, store, self.log, self.watcher, nursery, clock=clock)
        self.profiles, self.broker = self.credentials._profiles, self.credentials._broker
        self.records = self.profiles.records

    async def obtain(self, name, rejected=None):
        """As the socket's `headers` does."""
        if rejected:
            self.broker.report(rejected, Outcome(401))
        return await self.broker.obtain(name, Caller("socket", {rejected: 401} if rejected else {}))

    async def refresh(self, name):
        return await self.broker.obtain(name, Caller("refresh"))

    async def add(self, name, settings, secret=None):
        await edits.ask_to_publish(self.profiles, name, NOBODY)
        async with self.profiles.editing(name, may_destroy=True) as edit:
            new = edits.draft(self.profiles, name, settings, typed(secret))
            await edits.install(self.profiles, edit, new)


@asynccontextmanager
async def running(folder, clock=system_clock):
    config = ConfigFile(folder / "config.toml", CONFIG_KEYS)
    store = await Credentials.open_store(config, folder)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(store.run)
        nursery.start_soon(config.run)
        rig = Rig(config, store, nursery, clock)
        await rig.broker.status()
        yield rig
        nursery.cancel_scope.cancel()
    await store.flush()


async def add_login(rig, bundle, name="sso", url=URL):
    secret, _ = OAuth.accept(name, json.dumps(bundle), rig.clock())
    settings = {"base_url": url, "token_url": f"{url}/v1/oauth/token"}
    await rig.add(name, settings | {"kind": "oauth", "client_id": "stand-in-client"}, secret)


async def state(rig, name="sso"):
    return (await rig.broker.status(name))[name].row


class World:
    """An issuer, a network and a machine's clocks, all on trio's mock clock."""

    def __init__(self, monkeypatch, lifetime=3600.0):
        self.issuer = Issuer(clock=self.true_time, lifetime=lifetime)
        self.slept = 0.0  # trio's clock misses a suspend
        self.frozen = 0.0  # the steady clock misses a paused VM too
        self.skew = 0.0
        self.latency = 0.1
        self.fault = None  # a Reply, "down", or "lost"
        self.asked = []  # when, in true time
        monkeypatch.setattr(Network, "request", self._request)
        # With real threads, the mock clock would jump ahead while they work.
        monkeypatch.setattr(trio.to_thread, "run_sync", _inline)

    def true_time(self):
        return 1_800_000_000 + trio.current_time() + self.slept + self.frozen

    def clock(self):
        return Moment(self.true_time() + self.skew, trio.current_time() + self.slept)

    async def _request(self, method, url, **options):
        self.asked.append(self.true_time())
        await trio.sleep(self.latency)
        if self.fault == "down":
            raise Unreachable("cannot reach it", sent=False)
        if isinstance(self.fault, Reply):
            return self.fault
        status, body = self.issuer.token(options.get("data") or options["json"])
        if self.fault == "lost":
            self.fault = None
            raise Unreachable("the connection broke", sent=True)
        return Reply(status, {}, json.dumps(body).encode())


async def _inline(function, *args, **options):
    await trio.lowlevel.checkpoint()
    return function(*args)
