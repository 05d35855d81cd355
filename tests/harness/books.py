"""The daemon's accounting with no proxy around it, for tests on trio's mock clock."""

import json
import time

import trio

from authctl.errors import AuthctlError
from authctld.api.body import JsonBody
from authctld.base.clock import Moment
from authctld.config.file import ConfigFile
from authctld.credentials.kinds.table import CONFIG_KEYS
from authctld.usage.admission import Admission
from authctld.usage.database import Tally
from authctld.usage.policy import GrantLimits, Payer
from harness.traffic import message, request

NOON = time.mktime((2026, 1, 30, 12, 0, 0, 0, 0, -1))
DAY = 86400
JSON, SSE = [(b"content-type", b"application/json")], [(b"content-type", b"text/event-stream")]
COST = 0.00501  # of `message()`


class Books:
    def __init__(self, folder, top="", profile=""):
        (folder / "config.toml").write_text(f'{top}\n[profiles.work]\nkind = "api_key"\n{profile}')
        self.config = ConfigFile(folder / "config.toml", CONFIG_KEYS)
        assert self.config.problem is None
        self.admission = Admission(
            self.config, lambda: Moment(NOON + trio.current_time(), 0), folder
        )
        self.admitted, self.refused = [], []

    async def admit(
        self, limits, body=None, path="/v1/messages", method="POST", profile="work", **payer
    ):
        payer = Payer(self.config.current.profiles[profile], **payer)
        data = JsonBody(json.dumps(body or request()).encode())
        attempt = await self.admission.admit(limits, payer, method, path, data)
        self.admitted.append((limits.tool, round(trio.current_time(), 3)))
        return attempt

    async def call(self, limits, body=None, reply=None, seconds=0, status=200, **more):
        try:
            attempt = await self.admit(limits, body, **more)
        except AuthctlError as error:
            self.refused.append(error)
            return
        send(attempt)
        await trio.sleep(seconds)
        answer(attempt, status, JSON)
        attempt.feed(json.dumps(reply or message()).encode())
        attempt.settle(whole=True)

    async def crowd(self, *grants, **options):
        """They arrive in this order."""
        async with trio.open_nursery() as nursery:
            for limits in grants:
                nursery.start_soon(lambda limits=limits: self.call(limits, **options))
                await trio.sleep(1e-6)

    async def spent(self, limits):
        return (await self.admission.activity(limits)).spent

    async def report(self, by):
        rows = await self.admission.ledger.report([by], ("2026-01-01", "2027-01-01"), {}, None, 99)
        return {row[0]: Tally(*row[1:]) for row in rows}

    async def total(self):
        return (await self.report("profile"))["work"]

    @property
    def times(self):
        return [round(at, 2) for _, at in self.admitted]


def send(attempt):
    attempt.send()
    attempt.delivered()


def answer(attempt, status, headers=JSON, request_id=None):
    attempt.answered(status, request_id)
    attempt.start_metering(headers)


def grant(tool="a", **fields):
    return GrantLimits(f"id-{tool}", tool, **fields)
