"""What goes wrong. Each fault is a generator with three parts, which its two `yield`s divide.

The first part comes before the operation, the second while it runs, and the third repairs.
"""

import contextlib
import signal
import time

from authctl.standin.exchange import Reply
from authctl.standin.oauth import TOKEN_PATH
from chaos import operations
from chaos.world import YEAR
from harness.home import wait_for

LONG = 35  # seconds, which is more than a usual timeout


def full_disk(world):
    world.damage.disk_full = True
    world.daemons.set_disk_full(True)
    yield
    yield
    world.daemons.set_disk_full(False)


def kill(world):
    yield
    world.damage.killed = True
    world.daemons.kill()
    yield


def long_pause(world):
    """The daemon is suspended, and a token reply that was held arrives meanwhile."""
    yield
    world.daemons.signal(signal.SIGSTOP)
    world.token_reply.set()
    time.sleep(0.03)
    world.clock.skip(LONG)
    world.daemons.signal(signal.SIGCONT)
    yield


def slow_reply(world):
    """The daemon has to see each second pass. It takes one long skip for a suspension."""
    with _refresh_in_flight(world, is_lost=False):
        yield
        for _ in range(LONG):
            world.clock.skip(1)
            world.daemons.status()
    yield


def lost_reply(world):
    with _refresh_in_flight(world, is_lost=True):
        yield
    yield


@contextlib.contextmanager
def _refresh_in_flight(world, is_lost):
    """The issuer has rotated the login, and holds its reply until the block ends."""
    counts, release = world.standin.counts, world.token_reply
    before = counts["refreshes"]
    world.standin.script(TOKEN_PATH, Reply(handle=True, wait=release, cut=is_lost))
    refresh = world.in_background(operations.refresh, world, None)
    # The other fault may rule a refresh out.
    wait_for(lambda: counts["refreshes"] > before or refresh.done())
    world.damage.reply_lost |= is_lost
    yield
    release.set()


def deleted_store(world):
    yield from _deleted(world, world.home.state / "store.json")


def deleted_key(world):
    yield from _deleted(world, world.home.state / "store.key")


def _deleted(world, path):
    """The repair is left to the daemon."""
    world.damage.deleted[path] = path.read_bytes()
    path.unlink()
    yield
    yield


def deleted_socket(world):
    """The lock goes too, and a second daemon is started, as any client would do."""
    for name in ("authctld.lock", "authctld.sock"):
        (world.home.state / name).unlink()
    second = world.daemons.start()
    wait_for(lambda: second.poll() is not None or world.home.is_listening(), 90)
    yield
    yield


def broken_config(world):
    world.damage.config_broken = True
    with world.editing_config() as config:
        config["log"] = {"enabeld": True}
    yield
    yield
    with world.editing_config() as config:
        del config["log"]


def clock_ahead(world):
    yield from _clock_step(world, YEAR)


def clock_back(world):
    yield from _clock_step(world, -YEAR / 52)  # with more, what is logged meanwhile has expired


def _clock_step(world, seconds):
    world.clock.set_wrong_by(seconds)
    yield
    yield
    world.clock.set_wrong_by(0)


# Faults of one kind. A step has two kinds, or none.
KINDS = (
    (full_disk,),
    (kill,),
    (long_pause,),
    (slow_reply, slow_reply, lost_reply),
    (deleted_store, deleted_key, deleted_socket),
    (broken_config,),
    (clock_ahead, clock_back),
)
