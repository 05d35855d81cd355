"""What replies tell about an account: the scope of a 429, its limits, and whose it is."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctld.accounts.account import Account, noted_account
from authctld.accounts.outcome import Outcome
from authctld.accounts.standing import Standing
from authctld.base.clock import Moment

NOW = Moment(1_800_000_000, 100)
OPUS, HAIKU, FREE = "claude-opus-4-5", "claude-haiku-4-5", "/v1/models"
ANN = Account("org-a", "user-ann", "ann@example.com", "Acme")


def later(seconds):
    return Moment(NOW.wall + seconds, NOW.steady + seconds)


def error(code=None):
    details = {"details": {"error_code": code}} if code else {}
    body = {"type": "error", "error": {"type": "rate_limit_error", "message": "no", **details}}
    return json.dumps(body).encode()


def unified(**values):
    names = {key: key.strip("_").replace("_", "-") for key in values}
    return {
        f"anthropic-ratelimit-unified-{names[k]}".encode(): str(v).encode()
        for k, v in values.items()
    }


def spent(claim):
    return unified(status="rejected", representative_claim=claim, reset=NOW.wall + 900)


def refused(wait=None, headers=None, body=b"", pool=OPUS, **options):
    standing = Standing()
    standing.hear(Outcome(429, wait, pool, headers or {}, body), NOW, **options)
    return standing


def held(standing, now=NOW, **options):
    return [pool for pool in (OPUS, HAIKU, FREE) if standing.held(pool, now, **options)]


@pytest.mark.parametrize(
    ("reply", "pools"),
    [
        ({"wait": 30, "body": error()}, [OPUS]),
        ({"wait": 30, "body": error(), "pool": FREE}, [FREE]),
        ({"body": error()}, []),  # as for a long context that the plan excludes
        ({"body": error(), "headers": unified(status="allowed")}, []),
        ({"wait": 30, "body": error("schema_compilation_rate_limit_exceeded")}, []),
        ({"body": error("enforced_spend_limit_reached")}, [OPUS, HAIKU]),
        ({"body": error("contract_spend_limit_reached")}, [OPUS, HAIKU]),
        ({"wait": 900, "body": error(), "headers": spent("five_hour")}, [OPUS, HAIKU]),
        ({"body": error(), "headers": spent("seven_day")}, [OPUS, HAIKU]),
        ({"body": error(), "headers": spent("seven_day_opus")}, [OPUS]),
        ({"body": b"a gateway's quota"}, [OPUS, HAIKU]),
        ({"body": b"a gateway's quota", "pool": FREE}, [FREE]),
        ({"body": b'{"message": "Too many tokens"}', "is_cloud": True}, [OPUS]),
        ({"wait": 30, "pool": None}, [OPUS, HAIKU]),  # reported on the socket
    ],
)
def test_a_429_holds_only_what_it_refused(reply, pools):
    assert held(refused(**reply)) == pools


def test_a_cooldown_is_tried_again_after_ten_seconds_and_ends_with_a_success():
    standing = refused(9000, spent("five_hour"), error())
    assert held(standing, later(9), may_try=True) == held(standing, later(11)) == [OPUS, HAIKU]
    assert held(standing, later(11), may_try=True) == held(standing, later(9001)) == []
    for pool in ("", FREE):  # one that began before the 429, and one that the limit leaves open
        standing.hear(Outcome(200, pool=pool), later(11))
    assert held(standing) == [OPUS, HAIKU]
    standing.hear(Outcome(200, pool=HAIKU), later(11))
    assert not standing.is_cooling(later(11))


def test_a_held_call_gets_the_apis_error_and_the_time_that_is_left():
    headers = {**spent("five_hour"), b"request-id": b"req_1", b"x-should-retry": b"false"}
    problem = refused(900, headers, error()).held(HAIKU, later(5)).about("work")
    status, headers, body = problem.reply()
    assert (status, dict(headers)[b"retry-after"]) == (429, b"895")
    assert dict(headers).items() >= {**spent("five_hour"), b"x-should-retry": b"false"}.items()
    assert b"request-id" not in dict(headers)
    assert json.loads(body)["error"] == json.loads(error())["error"] | {"code": "cooling_down"}


def test_a_gateways_own_error_is_not_repeated_to_another_tool():
    body = b'{"error": {"message": "too many requests like: my private prompt"}}'
    assert refused(30, body=body).held(OPUS, NOW).cooldown.error is None


def test_a_limit_is_known_until_its_window_ends():
    standing, reset = Standing(), NOW.wall + 60
    headers = unified(_5h_utilization=0.29, _5h_reset=reset, _7d_utilization=1.04)
    standing.hear(Outcome(200, headers=headers), NOW)
    standing.hear(Outcome(200, headers={b"server": b"counts tokens"}), later(1))
    week = {"used_percent": 104, "reset_at": None, "seen_at": NOW.wall}
    hours = {"used_percent": 29, "reset_at": reset, "seen_at": NOW.wall}
    assert standing.limits(NOW.wall + 59) == {"five_hour": hours, "seven_day": week}
    assert standing.limits(NOW.wall + 60) == {"seven_day": week}
    assert standing.limits(NOW.wall + 7 * 86400) == {}


ODD = st.sampled_from([b"nan", b"inf", b"-1", b"1e999", b"9" * 5000, b"rejected"]) | st.binary()
NAMES = [*unified(_5h_utilization=0, _5h_reset=0), *spent(""), b"anthropic-organization-id"]
BODIES = st.sampled_from([b'{"error": {"details": {"error_code": []}}}', b"[" * 9999]) | st.binary()


@given(st.sampled_from([200, 429]), st.dictionaries(st.sampled_from(NAMES), ODD), BODIES)
def test_any_reply_leaves_a_status_that_is_plain_json(status, headers, body):
    standing, row = Standing(), {}
    standing.hear(Outcome(status, None, OPUS, headers, body), NOW)
    standing.describe(row, NOW)
    json.dumps(row, allow_nan=False)
    assert str(standing.account).isprintable()


def test_the_api_knows_better_than_the_login_whose_it_is():
    for named, expected in ((b"org-a", ANN), (b"org-b", Account("org-b"))):
        standing = Standing(ANN)
        for each in (named, b"org-of-a-gateways-next-key"):
            standing.hear(Outcome(200, headers={b"anthropic-organization-id": each}), NOW)
        assert standing.account == expected


def test_a_colleague_is_another_account_and_the_organization_alone_is_not():
    assert ANN.is_same(Account("org-a").id) and Account("org-a").is_same(ANN.id)
    assert not ANN.is_same(Account("org-a", "user-bob").id)
    assert not ANN.is_same(Account("org-b", "user-ann").id)


def test_claude_codes_note_as_editors_save_it_and_half_written(tmp_path):
    file, last = tmp_path / ".claude.json", None
    keys = ("organizationUuid", "accountUuid", "emailAddress", "organizationName")
    document = {
        "projects": {"a": "x" * 3_000_000},
        "oauthAccount": dict(zip(keys, ANN, strict=True)),
    }
    text = json.dumps(document, indent=2).replace("\n", "\r\n")
    for content, expected in [
        (text.encode("utf-8-sig"), ANN),
        (text[:50].encode(), ANN),
        (b"", ANN),
        (b'{"oauthAccount": null}', None),
        (text.replace("ann@", "\\u001b[2J").encode(), ANN._replace(email="")),
    ]:
        file.write_bytes(content)
        assert (last := noted_account(file, last)) == expected
    file.unlink()
    assert noted_account(file, last) is None
