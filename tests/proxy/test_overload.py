"""Past a limit, the excess waits its turn or is refused at once, and the rest is served."""

import contextlib
import json
import resource
import select
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import tomlkit
import trio
from hypothesis import given
from hypothesis import strategies as st
from trio.testing import MockClock, wait_all_tasks_blocked

from authctl.errors import AuthctlError
from authctl.standin import Reply
from authctld.proxy import body, guards
from authctld.proxy.body import Allowance, Body
from authctld.proxy.downstream import Downstream
from authctld.proxy.guards import MIB
from harness.books import Books
from harness.home import wait_for
from harness.proxied import MESSAGES, Granted, read_to_end, read_until


@given(
    st.lists(
        st.tuples(st.sampled_from("abc"), st.integers(1, 32), st.integers(0, 3), st.integers(0, 9)),
        max_size=25,
    )
)
def test_the_allowance_is_never_exceeded_and_all_comes_back(requests):
    held, ended = dict.fromkeys("abc", 0), []

    async def request(allowance, grant, megs, start, patience):
        await trio.sleep(start)
        with trio.move_on_after(patience or 1000) as hang_up:
            await allowance.take(grant, megs * MIB)
        if not hang_up.cancelled_caught:
            held[grant] += megs * MIB
            assert held[grant] <= 64 * MIB and sum(held.values()) <= body.ALLOWANCE
            await trio.sleep(2)
            held[grant] -= megs * MIB
            allowance.add(grant, -megs * MIB)
        ended.append(patience or not hang_up.cancelled_caught)

    async def main():
        allowance = Allowance()
        async with trio.open_nursery() as nursery:
            for each in requests:
                nursery.start_soon(request, allowance, *each)
        with trio.fail_after(1):
            await allowance.take("a", body.ALLOWANCE * 4 // 5)  # the most that one body can have
        assert not allowance.is_wanted("a")

    trio.run(main, clock=MockClock(autojump_threshold=0))
    assert all(ended)


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(1, 32 * MIB)), max_size=60))
def test_whatever_two_grants_take_a_third_has_room_for_20_mib(requests):
    held = dict.fromkeys("ab", 0)
    for grant, size in requests:
        if body.fits(held[grant], size, body.ALLOWANCE - sum(held.values())):
            held[grant] += size
    assert body.fits(0, 20 * MIB, body.ALLOWANCE - sum(held.values()))


async def test_one_grants_queue_holds_up_no_other_and_a_long_wait_is_refused(autojump_clock):
    allowance, served = Allowance(), []

    async def request(grant, number):
        with contextlib.suppress(AuthctlError):
            await allowance.take(grant, 28 * MIB)
            served.append(f"{grant}{number}")

    async with trio.open_nursery() as nursery:
        for number, grant in enumerate("aaaabb"):
            nursery.start_soon(request, grant, number)
            await wait_all_tasks_blocked()
        await allowance.take("c", MIB)
        assert (served, trio.current_time()) == (["a0", "a1", "b4"], 0)
        # So c keeps its body for a second try, and may upload slowly.
        assert [allowance.is_wanted(grant) for grant in "abc"] == [True, True, False]
        allowance.add("a", -56 * MIB)
        await wait_all_tasks_blocked()
        assert "a2" in served and "a3" not in served
        with pytest.raises(AuthctlError, match="share of the 128 MiB") as caught:
            await allowance.take("a", 32 * MIB)
    assert guards.refusal(caught.value)[0] == 503


def test_two_grants_that_queue_large_bodies_behind_their_budgets_hold_up_no_third(home, standin):
    daemon_with_allowance(home, 8)
    home.add_key(standin)
    gate, size = threading.Event(), 1_000_000
    greedy = [Granted(home, name, budget=0.01) for name in "ab"]
    third = Granted(home, "third", budget=100)
    standin.requests.clear()
    standin.script(MESSAGES, *(Reply.stream([gate]) for _ in greedy))
    with ThreadPoolExecutor(16) as threads:
        try:
            for tool in greedy:  # this call takes the whole budget, so that the others queue
                threads.submit(tool.ask, max_tokens=60_000)
            wait_for(lambda: len(standin.requests) == 2)
            for tool in 7 * greedy:
                threads.submit(tool.ask, system="a" * size)
            wait_for(lambda: sum(waiting(home, name) for name in "ab") >= 4)
            assert third.ask(system="a" * size).is_success
            assert all(waiting(home, name) for name in "ab")  # it did not have to outwait them
        finally:
            gate.set()


def waiting(home, name):
    return sum(home.call("grant.list", name=name)["grants"][0]["waiting"].values())


async def test_a_slow_upload_keeps_its_memory_only_while_nobody_waits(autojump_clock, monkeypatch):
    monkeypatch.setattr(body, "ALLOWANCE", 2 * MIB)
    near, far = socket.socketpair()
    near.sendall(b"POST / HTTP/1.1\r\nhost: localhost\r\nx-api-key: authctl-grant-1\r\n")
    near.sendall(b"content-length: %d\r\n\r\n" % MIB)
    tool, allowance = Downstream(far), Allowance()
    request = await tool.request()
    slow = Body(
        tool,
        guards.inspect(request.method, request.text, request.headers, request.fields),
        allowance,
        "a",
    )

    async def drip():
        while True:
            await trio.sleep(0.5)
            near.send(b"x")

    async def other():
        await trio.sleep(300)
        await allowance.take("b", MIB)
        assert trio.current_time() < 303
        nursery.cancel_scope.cancel()

    with near, far:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(drip)
            nursery.start_soon(other)
            with pytest.raises(AuthctlError, match="while others waited"):
                await slow.whole()
            assert trio.current_time() >= 300
            slow.release()


def test_long_answers_do_not_hold_up_the_bodies_that_wait(home, standin):
    daemon_with_allowance(home, 1)
    home.add_key(standin)
    tool, gate = Granted(home, budget=100), threading.Event()
    standin.requests.clear()
    standin.script(MESSAGES, Reply(529, wait=gate), Reply(529, wait=gate))
    with ThreadPoolExecutor() as threads:
        first = threads.submit(tool.ask, system="a" * 600_000)
        wait_for(lambda: standin.requests)
        second = threads.submit(tool.ask, system="b" * 600_000)
        try:
            wait_for(lambda: len(standin.requests) == 2)
        finally:
            gate.set()
    # The first gave up its memory, and with it the second try.
    assert (first.result().status_code, second.result().status_code) == (529, 200)


def daemon_with_allowance(home, megs):
    script = f"from authctld.proxy import body; body.ALLOWANCE = {megs * MIB}"
    home.spawn(sys.executable, "-c", f"{script}; import authctld.__main__ as m; m.main()")
    wait_for(home.is_listening)


def daemon_with_open_files(home, limit):
    home.spawn("sh", "-c", f'ulimit -n {limit} && exec "$0" -m authctld', sys.executable)
    wait_for(home.is_listening)


def test_calls_beyond_a_grants_share_are_refused_and_other_grants_are_served(home, standin):
    daemon_with_open_files(home, 128)
    home.add_key(standin)
    tool, gate = Granted(home), threading.Event()
    second, third = Granted(home, "second"), Granted(home, "third")
    standin.script(MESSAGES, *(Reply.stream([b"one", gate, b"two"]) for _ in range(27)))
    socks = [tool.raw(tool.message("connection: close")) for _ in range(150)]
    served = [sock for sock in socks if sock.recv(12, socket.MSG_PEEK).endswith(b"200")]
    assert len(served) == 21
    for sock in set(socks) - set(served):
        head, _, text = read_to_end(sock).partition(b"\r\n\r\n")
        assert b" 503 " in head and b"x-should-retry: true\r\nretry-after: 1" in head
        assert "limit of 128 open files" in json.loads(text)["error"]["message"]
    assert "its share of calls (21)" in tool.ask().json()["error"]["message"]
    socks = [second.raw(second.message("connection: close")) for _ in range(12)]
    served += [sock for sock in socks if sock.recv(12, socket.MSG_PEEK).endswith(b"200")]
    assert len(served) == 27
    assert third.ask().is_success
    assert home.profile("work")["state"] == "ready"
    assert home.log().count("28 calls at once") == 1
    gate.set()
    assert all(b"two" in read_to_end(sock) for sock in served)


def test_a_grant_keeps_only_its_share_of_connections_open(home, standin):
    daemon_with_open_files(home, 96)
    home.add_key(standin)
    tool, other = Granted(home), Granted(home, "other")
    read_until(theirs := other.raw(other.message()), b"}}")
    socks = []
    for _ in range(40):
        socks.append(tool.raw(tool.message()))
        closes = b"Connection: close" in read_until(socks[-1], b"}}")
        assert closes == (len(socks) > 9)
    assert not select.select([theirs, *socks[:9]], [], [], 0)[0]


def test_idle_connections_make_way_for_a_new_one(home, standin):
    daemon_with_open_files(home, 96)
    home.add_key(standin)
    tool, idle = Granted(home), []
    for _ in range(40):
        read_until(sock := tool.raw(tool.head_for("content-length: 0", target="/v1/files")), b"}}")
        idle.append(sock)
    assert idle[0].recv(1) == b""
    assert not select.select(idle[-1:], [], [], 0)[0]


async def test_calls_go_on_while_the_config_is_rewritten(tmp_path, monkeypatch):
    """With 500 profiles, that takes tomlkit half a second."""
    threads, parse = [], tomlkit.parse
    monkeypatch.setattr(
        tomlkit, "parse", lambda t: threads.append(threading.get_ident()) or parse(t)
    )
    await Books(tmp_path).config.edit({("default_profile",): "work"})
    assert threads and threading.get_ident() not in threads


def test_two_thousand_connections_at_once_are_all_answered(tool):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, hard))
    socks = [socket.create_connection(("127.0.0.1", tool.port), 60) for _ in range(2000)]
    for sock in socks:  # a path that the proxy answers by itself, which spares the stand-in
        sock.sendall(tool.head_for("connection: close", target="/v1/files"))
    assert {read_to_end(sock)[:12] for sock in socks} == {b"HTTP/1.1 403"}


def test_running_out_of_descriptors_costs_only_that_request(home, standin):
    home.add_key(standin)
    tool = Granted(home)
    home.stop_daemon()
    pid = home.status()["daemon"]["pid"]
    with tool.raw(tool.head_for("content-length: 0", target="/v1/files")) as sock:
        read_until(sock, b"}}")
        before = resource.prlimit(pid, resource.RLIMIT_NOFILE)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, before[1]))
        sock.sendall(tool.message())
        assert b'"code": "overloaded"' in read_until(sock, b"}}")
    resource.prlimit(pid, resource.RLIMIT_NOFILE, before)
    assert tool.ask().is_success
    assert home.status()["daemon"]["pid"] == pid
