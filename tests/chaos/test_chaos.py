"""Random operations under random pairs of faults, against the real daemon.

pytest tests/chaos                         one seed, as in CI
pytest tests/chaos --seed 100 --seeds 50   a long run
pytest tests/chaos --seed 117 --only 3,9   two steps of a seed that failed
"""

import contextlib
import itertools
import sys

import pytest

from authctl.common import places
from chaos import steps
from chaos.world import World


@pytest.mark.skipif(sys.platform != "linux", reason="it needs prlimit")
def test_the_promises_hold_through_pairs_of_faults(home, standin, seed, pytestconfig, monkeypatch):
    # With this set no client starts a daemon, which would lack the test's clock and disk.
    monkeypatch.setenv("AUTHCTL_SOCKET", places.own_socket())
    plan = enumerate(itertools.islice(steps.draw(seed), pytestconfig.getoption("steps")), 1)
    only = pytestconfig.getoption("only")
    with contextlib.closing(World(home, standin)) as world:
        print(f"To repeat this: pytest tests/chaos --seed {seed}")
        steps.set_up(world)
        for number, step in plan:
            if only is None or str(number) in only.split(","):
                print(f"step {number}: {step}")
                steps.take(world, step)
