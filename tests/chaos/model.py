"""What the user may expect, going only by what they did and what authctl answered."""

import re
from collections import Counter
from dataclasses import dataclass, field

KEYS, LOGIN = ("work", "personal"), "sso"
NAMES = (*KEYS, LOGIN)
PROMISES = {
    1: "No login is lost",
    2: "Secrets stay in",
    3: "The account that the user chose pays",
    4: "Status and the books are true",
}


class Broken(AssertionError):
    pass


def promise(number, holds, otherwise):
    if not holds:
        raise Broken(f"promise {number} ({PROMISES[number]}) is broken: {otherwise}")


def accounts_in(text):
    """Each key and access token names its account, such as `key3` or `login4`."""
    return set(re.findall(r"fake-((?:key|login)\d+)-", text))


@dataclass
class Profile:
    # The account that it may hold, or None for no secret. A command that was cut off leaves two,
    # until the next check has seen which it is.
    accounts: set = field(default_factory=lambda: {None})
    is_hidden: bool | None = False  # by `reveal = "never"`. None until the next check
    is_shared: bool | None = False
    booked: float = 0.0  # dollars, at the last check
    unbooked: float = 0.0  # dollars that kills have kept out of the books


@dataclass
class Model:
    profiles: dict = field(default_factory=lambda: {name: Profile() for name in NAMES})
    defaults: set = field(default_factory=lambda: {KEYS[0]})  # two, as with `accounts`
    publishable: set = field(default_factory=set)  # accounts that may be in the vault
    saved_rotations: int = 0  # the issuer's count at the last refresh that is known to be saved
    reuses: int = 0  # of spent refresh tokens, which a true limit has excused
    log: Counter = field(default_factory=Counter)  # the least that it holds, by event
    unlogged_reveals: int = 0  # secrets shown since the log was last read
    charges_checked: int = 0  # how many of the stand-in's charges
    budget_calls: int = 0  # that the budgeted grant has been answered
    needs_new_budget: bool = True


@dataclass
class Damage:
    """What the faults of one step have done. The checks excuse nothing else."""

    is_faulty: bool = False
    reply_lost: bool = False
    killed: bool = False
    disk_full: bool = False
    config_broken: bool = False
    deleted: dict = field(default_factory=dict)  # each file, and what it held
    snapshot_restored: bool = False
