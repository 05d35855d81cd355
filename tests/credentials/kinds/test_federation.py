import itertools
import json

import anthropic
import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

import authctl
from authctl import AuthctlError
from authctl.standin import REPLY_TEXT, identity
from authctld.base.network import Reply
from authctld.base.secret import Secret
from authctld.config.parse import parse
from authctld.credentials.kinds.table import CONFIG_KEYS
from authctld.credentials.oauth.tokens import Assertion
from harness.home import wait_for
from harness.login import Login, consent, log_in, visit
from harness.rig import URL, World, add_login, running, state

IDS = {"federation_rule_id": "fdrl_1", "organization_id": "org-1"}


def add(home, standin, name="work", **settings):
    settings = {"base_url": standin.url, **IDS, **settings}
    home.call("profile.add", name=name, kind="federation", settings=settings)


def ask(profile=None):
    with anthropic.Anthropic(**authctl.sdk_options(profile), max_retries=0) as client:
        hello = [{"role": "user", "content": "Hello"}]
        reply = client.messages.create(model="claude-haiku-4-5", max_tokens=64, messages=hello)
    return reply.content[0].text


def exchanges(standin):
    return [request for request in standin.requests if b"assertion" in request.body]


def test_sign_on_to_an_sdk_call_and_back_after_the_login_ends(home, standin):
    log_in(home, standin)
    add(home, standin, identity_profile="sso")
    assert ask() == REPLY_TEXT
    standin.expire_access_tokens()
    assert ask() == REPLY_TEXT
    assert (standin.counts["exchanges"], standin.counts["refreshes"]) == (2, 1)

    log_in(home, standin, "other")
    for end_the_login in (
        standin.issuer._refresh.clear,
        lambda: home.run("logout", "sso", "--yes"),
    ):
        end_the_login()
        with pytest.raises(AuthctlError):
            home.call("profile.refresh", profile="work")
        work = home.profile("work")
        assert (work["state"], work["fix"]) == ("needs_login", "authctl login sso")
        login = Login(home)  # it finds the login behind the selected profile
        visit(consent(login.url))
        assert "Active profile: work (default)\n" in login.finish()
        assert home.profile("work")["state"] == "ready"
        assert ask() == REPLY_TEXT

    assert "Run: authctl login sso" in home.run("login", "work", code=1).stderr
    with pytest.raises(AuthctlError, match="work gets its identity from sso"):
        home.call("profile.remove", yes=True, name="sso")
    with pytest.raises(AuthctlError, match="authctl logout sso"):
        home.call("profile.logout", yes=True, name="work")
    home.call("profile.logout", yes=True, name="sso")
    with pytest.raises(AuthctlError, match="not logged in"):
        authctl.headers()
    for name in ("work", "sso"):
        home.call("profile.remove", yes=True, name=name)


def test_the_exchange_is_the_official_sdks(home, standin):
    from anthropic.lib.credentials import exchange_federation_assertion

    ids = IDS | {"service_account_id": "svac_1", "workspace_id": "wrkspc_1"}
    theirs, ours = (standin.issuer.identity_token() for _ in range(2))
    exchange_federation_assertion(assertion=theirs, base_url=standin.url, **ids)
    add(home, standin, identity_command=["echo", ours], **ids)
    authctl.headers()
    model, sent = exchanges(standin)
    assert sent.json() == model.json() | {"assertion": ours}
    assert (sent.path, sent.betas) == (model.path, model.betas)


def test_a_file_is_spent_once_even_across_a_restart(home, standin):
    file = home.path / "token"
    add(home, standin, identity_token_file=str(file))
    assert home.profile("work")["state"] == "missing"
    home.write(file, f"\ufeff{standin.issuer.identity_token()} \r\n")
    wait_for(lambda: home.profile("work")["state"] == "ready")
    first = authctl.headers()
    home.stop_daemon()
    assert authctl.headers() == first
    with pytest.raises(AuthctlError, match="single-use and has been sent"):
        home.call("profile.refresh")
    assert authctl.headers() == first and len(exchanges(standin)) == 1

    home.write(file, standin.issuer.identity_token())
    home.call("profile.refresh")
    assert authctl.headers() != first and ask() == REPLY_TEXT


def test_neither_a_key_nor_a_login_goes_where_it_was_not_meant_to(home, standin):
    home.add_key(standin, "key")
    add(home, standin, "slip", identity_profile="key")
    with pytest.raises(AuthctlError, match="key has no identity token"):
        authctl.headers("slip")
    assert not exchanges(standin)

    log_in(home, standin)
    add(home, standin, identity_profile="sso")
    authctl.headers("work")
    moved = standin.token_url.replace("127.0.0.1", "localhost")
    for name in ("work", "sso"):
        home.configure("profiles", name, "token_url", moved)
        with pytest.raises(AuthctlError, match="token_url is now"):
            home.call("profile.refresh", profile="work")
        assert home.profile("work")["fix"] == f"authctl trust {name}"
        home.call("profile.trust", name=name)
        assert home.profile("work")["state"] == "ready" and ask("work") == REPLY_TEXT


class Company(World):
    """Records each assertion that leaves the daemon."""

    def __init__(self, monkeypatch):
        super().__init__(monkeypatch)
        self.sent = []

    async def _request(self, method, url, **options):
        if "assertion" in options.get("json", {}) and self.fault != "down":
            self.sent.append(options["json"]["assertion"])
        return await super()._request(method, url, **options)


@pytest.fixture
def world(monkeypatch):
    return Company(monkeypatch)


@pytest.fixture
async def rig(world, tmp_path):
    async with running(tmp_path, world.clock) as rig:
        yield rig


async def federate(rig, name="work", **settings):
    settings = {"kind": "federation", "base_url": URL, **IDS, **settings}
    await rig.add(name, settings)


async def from_file(rig, folder, token, **settings):
    (folder / "token").write_text(token)
    await federate(rig, identity_token_file=str(folder / "token"), **settings)


async def sign_on(world, rig, *, renews_identity=True):
    bundle = world.issuer.issue() | {"id_token": world.issuer.identity_token()}
    if renews_identity:
        world.issuer._refresh[bundle["refresh_token"]].scope = "openid"
    await add_login(rig, bundle)


async def test_profiles_share_a_login_for_days_and_no_assertion(autojump_clock, world, rig):
    await sign_on(world, rig)
    names = ["a", "b", "c"]
    for name in names:
        await federate(rig, name, identity_profile="sso")

    async def use(name):
        credential = await rig.obtain(name)
        assert world.issuer.accepts(credential.secret.reveal())

    for hour in range(48):
        async with trio.open_nursery() as nursery:
            for name in names * 3:
                nursery.start_soon(use, name)
        await trio.sleep(3000)
        world.slept += 5000 * (hour % 10 == 0)
    assert len(world.sent) == len(set(world.sent)) > 100
    assert world.issuer.counts["reused"] == 0
    assert len(rig.store.section("assertions")) < 12


async def test_an_issuer_that_renews_no_id_token_is_named(autojump_clock, world, rig):
    await sign_on(world, rig, renews_identity=False)
    await federate(rig, identity_profile="sso")
    await rig.obtain("work")
    await trio.sleep(3700)
    before = world.issuer.counts["refreshes"]
    for _ in range(5):
        with pytest.raises(AuthctlError, match="gave no new one.*use_access_token"):
            await rig.obtain("work")
        await trio.sleep(10)
    assert len(world.sent) == 1 and world.issuer.counts["refreshes"] <= before + 1


async def test_a_fast_clock_causes_no_flood_of_refreshes(autojump_clock, world, rig):
    world.skew = 7200
    await sign_on(world, rig)
    await federate(rig, identity_profile="sso")
    with pytest.raises(AuthctlError, match="clock is fast"):
        await rig.obtain("work")
    assert world.issuer.counts["refreshes"] <= 2


async def test_status_shows_an_ended_login_before_any_use(autojump_clock, world, rig):
    await sign_on(world, rig)
    await federate(rig, identity_profile="sso")
    world.issuer._refresh.clear()
    await trio.sleep(3600)
    assert (await state(rig, "work"))["state"] == "needs_login"


def refusal(status, code):
    return Reply(status, {}, json.dumps({"error": {"type": code, "message": "fake-echo"}}).encode())


@pytest.mark.parametrize(
    ("fault", "shown", "may_be_spent"),
    [
        ("down", "retrying", False),
        (refusal(429, "rate_limit_error"), "retrying", False),
        (refusal(400, "invalid_request_error"), "needs_login", False),
        ("lost", "retrying", True),
        (refusal(504, "timeout_error"), "retrying", True),
        (refusal(401, "authentication_error"), "needs_login", True),
    ],
)
async def test_an_assertion_is_sent_again_only_if_the_server_cannot_have_spent_it(
    autojump_clock, world, rig, tmp_path, fault, shown, may_be_spent
):
    await from_file(rig, tmp_path, world.issuer.identity_token())
    world.fault = fault
    with pytest.raises(AuthctlError) as caught:
        await rig.obtain("work")
    assert caught.value.code == shown and "fake-" not in caught.value.message
    world.fault = None
    if may_be_spent:
        with pytest.raises(AuthctlError):
            await rig.refresh("work")
        assert len(world.sent) == 1 and (await state(rig, "work"))["state"] == shown
        (tmp_path / "token").write_text(world.issuer.identity_token())
    assert world.issuer.accepts((await rig.refresh("work")).secret.reveal())


@pytest.mark.parametrize(("claims", "settings"), [({}, {}), ({"jti": 1}, {"reuse_identity": True})])
async def test_a_reusable_token_is_reused_until_it_expires(
    autojump_clock, world, rig, tmp_path, claims, settings
):
    token = identity.encode({"exp": world.true_time() + 100, **claims})
    await from_file(rig, tmp_path, token, **settings)
    world.fault = Reply(200, {}, b'{"access_token": "fake-access", "expires_in": 3600}')
    for _ in range(2):
        await rig.refresh("work")
    await trio.sleep(100)
    with pytest.raises(AuthctlError, match="has expired"):
        await rig.refresh("work")
    assert world.sent == [token] * 2


def table(name, *lines):
    ids = [f'{key} = "{value}"' for key, value in IDS.items()]
    return "\n".join([f"[profiles.{name}]", 'kind = "federation"', *ids, *lines, ""])


def chain(*names):
    links = itertools.pairwise(names)
    return "".join(table(name, f'identity_profile = "{other}"') for name, other in links)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (chain("a", "a"), "line 5, profiles.a.identity_profile makes a loop: a -> a"),
        (chain("a", "b", "c", "b"), "makes a loop: a -> b -> c -> b"),
        (chain("a", "b"), "leads to b, which is not a profile"),
        (table("a"), "needs exactly one of"),
        (table("a", 'identity_profile = "env"', 'identity_command = ["x"]'), "exactly one of"),
    ],
)
def test_a_chain_that_cannot_work_is_a_config_error(text, message):
    with pytest.raises(AuthctlError, match=message):
        parse(text, CONFIG_KEYS)


VALUES = st.none() | st.text() | st.floats() | st.integers() | st.lists(st.integers())


@given(st.text() | st.dictionaries(st.sampled_from(["iss", "exp"]), VALUES).map(identity.encode))
def test_a_token_is_reusable_only_if_it_is_plainly_a_jwt_without_an_id(token):
    assertion = Assertion.read(Secret(token))
    assert assertion.single_use != assertion.is_jwt
    assert assertion.expired(1e11) == (assertion.expires_at is not None)


def test_a_token_file_that_cannot_be_looked_at_is_named(home):
    home.write_config(
        f'[profiles.ci]\nkind = "federation"\nidentity_token_file = "{home.path}/{"x" * 300}"\n'
        'federation_rule_id = "r"\norganization_id = "o"\n'
    )
    assert "identity_token_file" in home.profile("ci")["reason"]
