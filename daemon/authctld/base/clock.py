"""Time on two clocks, so that expiry survives suspends and clock steps."""

import time
from collections.abc import Callable
from typing import NamedTuple

import trio

# Both count through a suspend: BOOTTIME on Linux, MONOTONIC on macOS.
_STEADY: int = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_DRIFT, _PATIENCE, _LONGEST_PAUSE = 60.0, 600.0, 62 * 86400.0  # seconds; see Calendar


class Moment(NamedTuple):
    wall: float  # Unix seconds; may step either way
    steady: float  # seconds since boot; never steps, but stands still in a paused VM


Clock = Callable[[], Moment]


def system_clock() -> Moment:
    # Half the time of Moment(...), and each call through the proxy reads the clock eight times.
    return tuple.__new__(Moment, (time.time(), time.clock_gettime(_STEADY)))


class Expiry(NamedTuple):
    """When a token ends, on both clocks. Whichever comes first counts.

    It can be stored: after a reboot `steady` can only be too late, and then `wall` decides.
    """

    wall: float
    steady: float
    lifetime: float | None = None  # unknown for a token that we did not see issued

    @classmethod
    def after(cls, seconds: float, now: Moment) -> "Expiry":
        return cls(now.wall + seconds, now.steady + seconds, seconds)

    @classmethod
    def at(cls, wall: float, now: Moment) -> "Expiry":
        return cls(wall, now.steady + wall - now.wall)

    def remaining(self, now: Moment) -> float:
        return min(self.wall - now.wall, self.steady - now.steady)

    def unix(self, now: Moment) -> int:
        """The instant as the wall clock now tells it."""
        earliest = now.wall + self.remaining(now)
        return int(self.wall if self.wall - earliest < 1 else earliest)


class Calendar:
    """Tells the time by which spending is dated: the wall clock, without its brief wild steps.

    A step ahead that a paused VM could explain counts at once. A longer one, or a step back, counts
    when it has lasted as long as the reading before it had, or ten minutes at most.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._last = clock()  # the latest reading that was believed
        self._stepped = self._last.steady

    def now(self) -> float:
        now, last = self._clock(), self._last
        passed = now.steady - last.steady
        if abs(step := now.wall - last.wall - passed) > _DRIFT:
            patience = min(last.steady - self._stepped, _PATIENCE)
            if passed < patience and not 0 < step < _LONGEST_PAUSE:
                return last.wall + passed
            self._stepped = now.steady
        self._last = now
        return now.wall

    async def watch(self) -> None:
        """Keep reading the clock, so that a step is noticed on an idle daemon too."""
        pause = 0.5
        while True:
            await trio.sleep(pause := min(pause * 1.25, 60))
            self.now()
