"""Token replies, bundles, instants and Claude Code's document."""

import json
from datetime import UTC, datetime, timedelta, timezone
from email.utils import format_datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl import AuthctlError
from authctl.common import api
from authctld.base.clock import Expiry, Moment
from authctld.base.instants import parse_instant
from authctld.base.network import Reply
from authctld.base.secret import Secret
from authctld.credentials.kinds.claude_code.credentials import tokens_in
from authctld.credentials.oauth.tokens import Failed, Refused, Tokens, read_bundle, read_reply
from authctld.credentials.store.secrets import plain, typed

NOW = Moment(1_800_000_000, 50)
OLD = Tokens(Secret("fake-old"), Secret("fake-kept"), Expiry.after(1, NOW), Secret("fake-id"))


def reply(body, status=200):
    return Reply(status, {}, json.dumps(body).encode())


@pytest.mark.parametrize(
    ("fields", "lifetime"),
    [
        ({}, 3600),
        ({"expires_in": "120", "token_type": "bearer", "refresh_token": None}, 120),
        ({"expiresIn": 90.5, "refresh_token": ""}, 90.5),
        ({"expires_in": 0}, 3600),
        ({"expires_at": (NOW.wall + 70) * 1000}, 70),
    ],
)
def test_a_loose_reply_is_accepted_and_keeps_what_it_leaves_out(fields, lifetime):
    tokens = read_reply(reply({"access_token": "fake-new", **fields}), NOW, OLD)
    assert tokens == Tokens(
        Secret("fake-new"), OLD.refresh, Expiry.after(lifetime, NOW), OLD.identity
    )
    assert "fake" not in repr(tokens)


@pytest.mark.parametrize(
    ("status", "body", "outcome"),
    [
        (400, {"error": "invalid_grant"}, Refused),
        (200, {"error": "invalid_grant"}, Refused),
        (401, {"error": {"type": "authentication_error", "message": "x"}}, Refused),
        (403, {"error": "forbidden"}, Failed),
        (404, {"error": {"type": "not_found_error"}}, Failed),
        (500, {"error": "invalid_grant"}, Failed),
        (400, "<html>", Failed),
        (200, {"access_token": "fake-a\r\nx-evil: 1"}, Failed),
    ],
)
def test_only_a_definite_refusal_is_one(status, body, outcome):
    with pytest.raises(outcome):
        read_reply(reply(body, status), NOW)


@pytest.mark.parametrize(("number", "outcome"), [(53003, Failed), (70008, Refused)])
def test_entras_number_decides_however_we_word_the_refusal(monkeypatch, number, outcome):
    monkeypatch.setattr(Refused, "__str__", lambda _: "reworded")
    body = {"error": "invalid_grant", "error_description": f"AADSTS{number}: fake-quoted"}
    with pytest.raises(outcome):
        read_reply(reply(body, 400), NOW, OLD)
    with pytest.raises(Refused) as at_a_login:
        read_reply(reply(body, 400), NOW)
    assert at_a_login.value.entra == number


@given(st.integers(10**9, 4 * 10**9), st.integers(-12, 12))
def test_every_spelling_is_the_same_instant(seconds, hours):
    utc = datetime.fromtimestamp(seconds, UTC)
    spellings = [
        seconds,
        seconds * 1000,
        f" {seconds} ",
        utc.astimezone(timezone(timedelta(hours=hours))).isoformat(),
        utc.strftime("%Y-%m-%dT%H:%M:%S.000Z"),
        utc.strftime("%Y/%m/%d %H:%M:%S UTC"),
        utc.strftime("%Y-%m-%d %H:%M:%S +0000"),
        format_datetime(utc, usegmt=True),
    ]
    assert {parse_instant(spelling, "x") for spelling in spellings} == {seconds}


@pytest.mark.parametrize(
    ("value", "message"), [("2030-01-02 03:04:05", "no time zone"), ("01/02/2030", "must be")]
)
def test_an_ambiguous_instant_is_refused(value, message):
    with pytest.raises(AuthctlError, match=message):
        parse_instant(value, "expires_at")


def test_claude_codes_own_file_is_no_bundle():
    with pytest.raises(AuthctlError, match="authctl use claude-code"):
        read_bundle('{"claudeAiOauth": {}}', NOW)


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"retry-after": "7", "retry-after-ms": "1500"}, 1.5),
        ({"retry-after": "Fri, 15 Jan 2027 08:00:30 GMT"}, 30),
        ({"retry-after": "-3"}, 0),
        ({"retry-after": "nan"}, None),
        ({}, None),
    ],
)
def test_retry_after(headers, seconds):
    assert api.retry_after(headers, NOW.wall) == seconds


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.just("fake-token"),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("type"), inner),
    max_leaves=3,
)


def objects(*keys):
    return st.fixed_dictionaries({}, optional=dict.fromkeys(keys, st.just("fake-token") | VALUES))


FIELDS = objects("access_token", "refresh_token", "expires_in", "expires_at", "error")


@given(
    st.sampled_from([200, 302, 400, 401, 403, 429, 500]),
    FIELDS.map(json.dumps).map(str.encode) | st.binary(),
)
def test_any_reply_is_tokens_or_a_verdict_without_a_secret(status, body):
    try:
        tokens = read_reply(Reply(status, {}, body), NOW)
    except (Refused, Failed) as error:
        assert "fake-" not in str(error)
    else:
        assert tokens.expiry.remaining(NOW) >= 0
        assert (
            Tokens.from_record(typed(json.loads(json.dumps(plain(tokens.to_record()))))) == tokens
        )


@given(FIELDS.map(json.dumps) | st.text())
def test_any_bundle_is_tokens_or_an_error_without_a_secret(text):
    try:
        assert read_bundle(text, NOW)[0].refresh
    except AuthctlError as error:
        assert "fake-" not in str(error)


@given(objects("accessToken", "refreshToken", "expiresAt") | VALUES)
def test_any_claude_document_is_a_login_a_logout_or_an_error_without_a_secret(login):
    try:
        tokens = tokens_in({"claudeAiOauth": login}, NOW)
        assert tokens is None or tokens.access.reveal().isprintable()
    except AuthctlError as error:
        assert "fake-" not in str(error)
