"""The transition function: a table of single steps, and any order of them."""

import math

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from authctl import AuthctlError
from authctld.base.clock import Expiry, Moment
from authctld.base.secret import Secret
from authctld.credentials.broker import state as rules
from authctld.credentials.broker.state import (
    Answered,
    Configured,
    Ended,
    Loaded,
    State,
    Wanted,
    after,
)
from authctld.credentials.kinds.kind import Credential, Description
from authctld.credentials.profiles import Found

ABOUT = Description("https://api.example.com", "authctl login p", renews=True)
START = Moment(1_800_000_000.0, 1000.0)
DOWN = AuthctlError("retrying", "the server is down")
REFUSED = AuthctlError("needs_login", "the server refused")


def token(number, lifetime=3600.0, now=START, about=ABOUT):
    secret = Secret(f"fake-{number}")
    return Credential("p", secret, about, {}, {}, Expiry.after(lifetime, now))


def load(state, credential):
    return Loaded(state.latest, Found(credential.about, credential))


def ready(*events):
    state = State("p", "tag", ABOUT)
    for event in (lambda state: load(state, token(0)), "asked", *events):
        state = after(state, event(state) if callable(event) else event, START)
    return state


def answer(status, **more):
    return Answered("tag.1", status, **more)


def replaced(state):
    return load(state, token(1))


def subscription(state):
    return load(state, token(1, about=ABOUT._replace(subscription=True)))


@pytest.mark.parametrize(
    ("events", "served", "problem", "renews_in"),
    [
        ((), "fake-0", None, 3300),
        (("edited",), None, None, math.inf),
        (("edited", replaced), "fake-1", None, 3300),
        (("started", "changed"), "fake-0", None, math.inf),
        (("started", Ended(token(1))), "fake-1", None, 3300),
        (("started", "edited", Ended(token(1))), None, None, math.inf),
        (("started", Ended(DOWN)), "fake-0", "retrying", 1),
        (("started", Ended(REFUSED)), "fake-0", "needs_login", math.inf),
        (("started", Ended(token(1, lifetime=0))), None, None, 1),
        ((Wanted("requested"),), "fake-0", None, 0),
        (("started", Wanted("urgent"), Ended(token(1))), "fake-1", None, 3300),
        ((answer(401),), "fake-0", "retrying", 0),
        ((answer(401), answer(200)), "fake-0", None, 3300),
        (("edited", replaced, answer(401)), "fake-1", None, 3300),
        (("edited", subscription), None, "not_enabled", math.inf),
        (("edited", subscription, Configured(True, False)), "fake-1", None, 3300),
    ],
)
def test_single_steps(events, served, problem, renews_in):
    state = ready(*events)
    credential, found = rules.servable(state, (), START), rules.problem(state, START)
    assert (credential and credential.secret.reveal(), found and found.code) == (served, problem)
    assert rules.until_renewal(state, START) == renews_in


class AnyOrder(RuleBasedStateMachine):
    """Plays the broker's task, a kind, the API, the user and callers who come and go."""

    def __init__(self):
        super().__init__()
        self.now, self.state = START, State("p", "tag", ABOUT)
        self.edits = self.minted = 0
        self.made_under = {}  # by secret, the number of edits that its settings had seen
        self.secrets = {}  # by generation
        self.loading = self.running = None
        self.waiters = []  # for each, how many attempts had ended when it came
        self.demand = False  # somebody has asked for a renewal since the last one began

    def apply(self, event):
        before = self.state
        self.state = after(before, event, self.now)
        assert self.state == after(before, event, self.now)
        ended = self.state.attempts
        self.waiters = [each for each in self.waiters if each == ended and self.worth_waiting()]
        if self.waiters and not rules.must_load(self.state):
            self.demand |= not self.running
            self.state = after(self.state, Wanted("urgent"), self.now)

    def worth_waiting(self):
        return rules.must_load(self.state) or rules.should_wait(self.state, (), self.now)

    def mint(self, edits, lifetime):
        self.minted += 1
        fresh = token(self.minted, lifetime, self.now)
        self.made_under[fresh.secret] = edits
        return fresh

    @rule(seconds=st.sampled_from([0.3, 6, 61, 3400, 100_000]))
    def time_passes(self, seconds):
        self.now = Moment(self.now.wall + seconds, self.now.steady + seconds)
        self.apply(Configured(False, False))

    @rule(event=st.sampled_from(["edited", "changed"]))
    def something_changes(self, event):
        self.edits += event == "edited"
        self.apply(event)

    @precondition(lambda self: rules.must_load(self.state) and not self.loading)
    @rule()
    def a_load_begins(self):
        self.loading = self.state.latest, self.edits

    @precondition(lambda self: self.loading)
    @rule(finds=st.sampled_from([3600.0, 5.0, -1.0, "nothing", "problem"]))
    def a_load_ends(self, finds):
        (version, edits), self.loading = self.loading, None
        credential = self.mint(edits, finds) if isinstance(finds, float) else None
        self.apply(
            Loaded(version, Found(ABOUT, credential, REFUSED if finds == "problem" else None))
        )

    @precondition(lambda self: rules.until_renewal(self.state, self.now) <= 0)
    @rule()
    def a_renewal_begins(self):
        assert not (self.running or self.loading)
        if not self.demand:
            assert self.now.steady >= self.state.pacing.scheduled
        self.running, self.demand = (self.edits,), False
        self.apply("started")

    @precondition(lambda self: self.running)
    @rule(result=st.sampled_from([3600.0, 0.0, DOWN, REFUSED, None]), jitter=st.floats(0, 1))
    def a_renewal_ends(self, result, jitter):
        (edits,), self.running = self.running, None
        counts, attempts = result is not None and edits == self.edits, self.state.attempts
        if isinstance(result, float):
            result = self.mint(edits, result)
        self.apply(Ended(result, jitter))
        assert self.state.attempts == attempts + counts
        if counts:  # every waiter has its answer, and none starts another attempt
            assert not self.waiters
            assert rules.until_renewal(self.state, self.now) > 0

    @rule()
    def a_caller_comes(self):
        self.waiters.append(self.state.attempts)
        self.apply("asked")

    @precondition(lambda self: self.waiters)
    @rule()
    def a_caller_hangs_up(self):
        self.waiters.pop()

    @precondition(lambda self: self.secrets)
    @rule(status=st.sampled_from([200, 401, 429]), age=st.integers(1, 3))
    def the_api_answers(self, status, age):
        generation, before = list(self.secrets)[-min(age, len(self.secrets))], self.state
        event = Answered(generation, status)
        if not (before.credential and before.credential.generation == generation):
            assert after(before, event, self.now) is before
        self.apply(event)
        if status == 401:  # any number of reports count as one
            assert after(self.state, event, self.now) is self.state

    @invariant()
    def what_is_served_is_valid_and_made_from_the_present_settings(self):
        credential = rules.servable(self.state, (), self.now)
        assert rules.at_hand(self.state, self.now) in (None, credential)
        if credential:
            assert credential.expiry.remaining(self.now) > 0
            assert self.made_under[credential.secret] == self.edits
            secret = self.secrets.setdefault(credential.generation, credential.secret)
            assert secret == credential.secret
            assert rules.servable(self.state, [credential.generation], self.now) is None

    @invariant()
    def nobody_waits_for_nothing(self):
        if self.waiters:
            is_due = rules.until_renewal(self.state, self.now) <= 0
            assert self.running or rules.must_load(self.state) or is_due

    @invariant()
    def the_state_knows_what_runs(self):
        assert bool(self.state.renewing) == bool(self.running)


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(stateful_step_count=40)
