"""Tools that misbehave, on daemons that restart, against the stand-in's own bill."""

import hashlib
import json
import random
import shutil
from collections import Counter

import pytest
import trio

from authctl.errors import AuthctlError
from authctl.standin import Issuer, Request
from authctl.standin.api import Api
from harness.books import JSON, SSE, Books, answer, grant, send
from harness.traffic import request

KEY = "sk-ant-api03-fake-simulation"
PROFILE_BUDGET = 80
GRANTS = [
    *(grant(f"t{n}", budget=budget) for n, budget in enumerate([0.02, 0.3, 1, 10, 30])),
    grant("unlimited"),
]
PDF = [{"type": "document", "source": {"type": "url", "url": "https://example.com/a.pdf"}}]
SEARCH = [{"type": "web_search_20250305", "name": "web_search", "max_uses": 5}]
TINY = 1e-9


class World:
    def __init__(self, folder, seed, faults):
        self.random, self.faults, self.folder = random.Random(seed), faults, folder
        self.api = Api(Issuer())
        self.api.keys.add(KEY)
        self.seen = Counter()
        self.sent = []  # (time, tool, dollars)

    async def live(self, seconds, crash):
        """One daemon's life. After a crash, whatever it still writes goes nowhere."""
        self.books = books = Books(self.folder, profile=f"budget = {PROFILE_BUDGET}")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(books.admission.run)
            for limits in GRANTS * 3:
                nursery.start_soon(self.tool, limits, random.Random(self.random.random()))
            await trio.sleep(seconds)
            if crash:
                self.folder = shutil.copytree(
                    self.folder, self.folder.with_name(f"{self.folder.name}+")
                )
            nursery.cancel_scope.cancel()

    async def tool(self, limits, dice):
        """With dice of its own, since trio runs tasks in a random order."""
        while True:
            await trio.sleep(dice.uniform(0, 12))
            kind = dice.choices(["text", "pdf", "search", "cached"], [6, 2, 3, 2])[0]
            body = request(
                dice.choice(["claude-haiku-4-5"] * 3 + ["claude-opus-4-5"]),
                PDF if kind == "pdf" else "word " * dice.randrange(1, 9000),
                stream=dice.random() < 0.6,
                metadata={"user_id": limits.tool},
                **{"tools": SEARCH} if kind == "search" else {},
                **{"cache_control": {"type": "ephemeral", "ttl": "1h"}} if kind == "cached" else {},
            )
            for _ in range(3):  # as an SDK tries again
                if await self.call(limits, body, kind, dice):
                    break

    async def call(self, limits, body, kind, dice):
        """False if it is worth another try."""
        try:
            attempt = await self.books.admit(limits, body)
        except AuthctlError as error:
            self.seen[error.code] += 1
            return True
        fates = ["whole", "timeout", "hang-up", "overloaded", "dropped"]
        weights = [12, 1, 1, 1, 1] if kind in ("text", "cached") else [2, 2, 3, 1, 1]
        fate = dice.choices(fates, weights)[0] if self.faults else "whole"
        self.seen.update([fate, f"{kind} {fate}"])
        whole, served = False, 0
        try:
            send(attempt)
            if fate == "overloaded":
                answer(attempt, 529, JSON)
                return False
            if fate == "dropped":  # before the API did anything
                return False
            chunks = self.serve(limits, b"".join(attempt.checked.body.pieces))
            served = self.sent[-1][2]
            await trio.sleep(dice.uniform(0, 3))
            if fate == "timeout":
                return False
            answer(attempt, 200, SSE if body["stream"] else JSON)
            for chunk in chunks[: dice.randrange(len(chunks))] if fate == "hang-up" else chunks:
                attempt.feed(chunk)
                await trio.sleep(0.2)
            whole = fate != "hang-up"
            return whole
        finally:
            self.books.admission.on_finished[:] = [(finished := []).append]
            attempt.settle(whole=whole)
            # For each call, or one call's safe estimate could hide another's shortfall.
            assert finished[0].cost >= served - TINY

    def serve(self, limits, data):
        headers = [("x-api-key", KEY), ("anthropic-version", "2023-06-01")]
        digest = hashlib.sha256(data).hexdigest()
        reply = self.api.handle(Request("POST", "/v1/messages", headers, data, len(data), digest))
        self.sent.append((trio.current_time(), limits.tool, self.api.bill.charges[-1].dollars))
        return list(reply.chunks or [json.dumps(reply.body).encode()])

    def most_expensive(self, tool=None):
        return max((dollars for _, name, dollars in self.sent if tool in (None, name)), default=0)


@pytest.mark.parametrize("seed", range(3))
async def test_the_books_cover_what_was_served_and_no_budget_is_overrun_by_a_whole_call(
    tmp_path, autojump_clock, no_threads, seed
):
    world = World(tmp_path, seed, faults=True)
    for life in range(4):
        await world.live(world.random.uniform(5, 25), crash=life % 2)
    books, bill = Books(world.folder, profile=f"budget = {PROFILE_BUDGET}"), world.api.bill
    usage = await books.report("tool")
    for limits in GRANTS:
        row, served = usage[limits.tool], bill.dollars(user=limits.tool)
        assert await books.spent(limits) == pytest.approx(row.cost)
        assert row.cost - row.estimated_cost - TINY <= served
        assert served <= row.cost + TINY
        if limits.budget:
            assert served < limits.budget + world.most_expensive(limits.tool)
    profile = books.config.current.profiles["work"]
    assert await books.admission.profile_spent(profile) == pytest.approx((await books.total()).cost)
    assert bill.dollars() < PROFILE_BUDGET + world.most_expensive()
    assert world.seen.keys() >= {"pdf timeout", "search hang-up", "dropped", "budget_spent"}


async def test_with_no_faults_the_books_equal_the_bill(tmp_path, autojump_clock, no_threads):
    world = World(tmp_path, 0, faults=False)
    world.books = Books(tmp_path, profile=f"budget = {PROFILE_BUDGET}")
    async with trio.open_nursery() as nursery:
        for number in range(120):
            kind = ("text", "pdf", "search")[number % 3]
            tools = {"tools": SEARCH} if kind == "search" else {}
            limits = GRANTS[number % 5]
            body = request(text=PDF if kind == "pdf" else "hi", stream=number % 2 == 0, **tools)
            nursery.start_soon(
                world.call,
                limits,
                body | {"metadata": {"user_id": limits.tool}},
                kind,
                world.random,
            )
    for tool, row in (await world.books.report("tool")).items():
        assert (row.cost, row.estimated) == (pytest.approx(world.api.bill.dollars(user=tool)), 0)
    assert world.seen["whole"] > 30 < world.seen["budget_spent"]
