"""Draw the steps from a seed, and take them."""

import itertools
import random
from concurrent.futures import wait
from typing import NamedTuple

from chaos import checks, faults, operations
from chaos.model import LOGIN, NAMES, Damage

CALM_STEPS = 7  # for each round of the 21 pairs
# Seconds that an operation may run before a fault strikes: early in it, late, or after its end.
HEAD_STARTS = (0.003, 0.015, 0.5, 0.5)


class Step(NamedTuple):
    operation: object
    name: str
    faults: tuple = ()
    head_start: float = 0.5

    def __str__(self):
        text = f"{self.operation.__name__} {self.name}"
        names = " and ".join(fault.__name__ for fault in self.faults)
        return f"{text}, with {names} (after {self.head_start} s)" if names else text


def draw(seed):
    """Endless steps, which depend on the seed alone."""
    chance = random.Random(seed)

    def deck(cards):
        """Unlike dice, a deck leaves nothing out of a short run."""
        while True:
            yield from chance.sample(cards, len(cards))

    pairs = [*itertools.combinations(faults.KINDS, 2), *[()] * CALM_STEPS]
    for operation, kinds in zip(deck(operations.OPERATIONS), deck(pairs), strict=True):
        pair = tuple(chance.choice(kind) for kind in chance.sample(kinds, len(kinds)))
        yield Step(operation, chance.choice(NAMES), pair, chance.choice(HEAD_STARTS))


def set_up(world):
    world.daemons.keep_one()
    for name in NAMES:
        operations.add(world, name)
        world.grants[name] = world.home.call("grant.create", name=name, profile=name)["token"]
    checks.after_repairs(world)


def take(world, step):
    world.damage = Damage()
    if None in world.model.profiles[LOGIN].accounts:
        log_in_again(world)
    if world.model.needs_new_budget:
        operations.new_budget(world)
    world.damage = Damage(is_faulty=bool(step.faults))
    world.token_reply.clear()
    running = [fault(world) for fault in step.faults]

    def next_part():
        for fault in running:
            next(fault, None)

    next_part()
    operation = world.in_background(step.operation, world, step.name)
    wait([operation], step.head_start)
    next_part()
    world.join_background()
    checks.during_faults(world, step.name)
    next_part()
    world.standin.clear_scripts()
    checks.deleted_files_come_back(world)
    world.daemons.keep_one()
    checks.after_repairs(world)


def log_in_again(world):
    """Most faults need a login to threaten."""
    profile = world.model.profiles[LOGIN]
    if profile.is_shared and profile.is_hidden:
        operations.unhide(world, LOGIN)
    operations.replace(world, LOGIN)
    checks.after_repairs(world)
