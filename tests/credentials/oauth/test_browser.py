"""The answer to a login, as a callback request and as a paste, and the issuer's metadata."""

import socket
from urllib.parse import urlencode, urlsplit

import pytest
import trio
import trio.testing
from hypothesis import example, given
from hypothesis import strategies as st

from authctl import AuthctlError
from authctld.api.issuers import AuthServer, read_metadata
from authctld.base.clock import system_clock
from authctld.base.network import Network
from authctld.credentials.oauth.browser import Attempt, BrowserLogin
from authctld.credentials.oauth.browser import serve as serve_page
from authctld.credentials.oauth.endpoint import Endpoint
from authctld.credentials.store.secrets import plain
from harness.login import query

ISSUER = "http://127.0.0.1:1"
SERVER = AuthServer(f"{ISSUER}/authorize?tenant=a", f"{ISSUER}/token", "openid", issuer=ISSUER)
ATTEMPT = Attempt(SERVER, "http://localhost:2/callback", state="STATE")
METADATA = {
    "issuer": ISSUER,
    "authorization_endpoint": f"{ISSUER}/authorize",
    "token_endpoint": f"{ISSUER}/token",
}


def test_the_address_keeps_the_issuers_own_query_and_hides_the_verifier():
    url = ATTEMPT.url("a&b=c")
    assert query(url).items() >= {("tenant", "a"), ("client_id", "a&b=c")}
    assert ATTEMPT.verifier.reveal() not in url + repr(ATTEMPT)


@pytest.mark.parametrize(
    "pasted",
    [
        "4/a-b",
        "4%2Fa-b",
        "code=4%2Fa-b",
        "4/a-b#STATE\r\n",
        "code=4%2Fa-b&state=STATE",
        "localhost:2/callback?state=STATE&code=4%2Fa-b",
        '\ufeff "http://localhost:2/callback?code=4%2Fa-b&sta\n  te=STATE#_=_" ',
    ],
)
def test_a_paste_is_read_as_people_copy_it(pasted):
    assert ATTEMPT.code_in_paste(pasted).reveal() == "4/a-b"


@given(st.text() | st.lists(st.sampled_from([*"?#&=%é ", "code", "state", "STATE"])).map("".join))
def test_any_paste_is_a_code_or_a_clear_error(pasted):
    try:
        assert ATTEMPT.code_in_paste(pasted).reveal()
    except AuthctlError as error:
        assert error.code == "bad_input"
    else:
        assert "STATE" in "".join(pasted.split()) or not {"?", "#"} & set(pasted)


def serve(data, piece=100_000):
    """The codes that a request delivers, and the reply."""
    codes = []

    async def answer(text):
        try:
            codes.append(ATTEMPT.code_in_query(text).reveal())
        except AuthctlError:
            return 400, f"<script>{text}"
        return 200, "ok"

    async def main():
        browser, ours = trio.testing.memory_stream_pair()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve_page, ours, "/callback", answer)
            for at in range(0, len(data), piece):
                await browser.send_all(data[at : at + piece])
        await ours.aclose()
        return b"".join([chunk async for chunk in browser])

    return codes, trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


def request(target):
    return b"GET %s HTTP/1.1\r\nHost: localhost\r\n\r\n" % target


PIECES = st.sampled_from(
    [
        *(b"GET ", b"HEAD ", b"CONNECT ", b"/callback?", b" HTTP/1.1\r\n", b" HTTP/1.0\r\n"),
        *(b"Host: a\r\n", b"Upgrade: h2c\r\n", b"Content-Length: 9\r\n", b"\r\n"),
        *(b"code=c", b"&state=", b"STAT", b"&error=", b"%ff", b"%00", b"<script>"),
    ]
)
JUMBLE = st.lists(PIECES | st.binary(max_size=3), max_size=12).map(b"".join)


@given(JUMBLE | JUMBLE.map(lambda rest: request(b"/callback?" + rest)), st.integers(1, 200))
@example(request(b"/callback?code=" + b"c" * 70_000), 4096)
@example(b"CONNECT a HTTP/1.1\r\nHost: a\r\n\r\n", 5)
def test_no_request_without_the_state_delivers_a_code_or_markup(data, piece):
    codes, reply = serve(data, piece)
    assert reply == b"" or reply.startswith(b"HTTP/1.1 4") or b"STATE" in data
    assert (not codes or b"STATE" in data) and b"<script>" not in reply


@given(st.text(min_size=1), st.integers(1, 200))
def test_any_code_arrives_whole_however_the_request_is_split(code, piece):
    target = f"/callback?{urlencode({'code': code, 'state': 'STATE', 'iss': ISSUER})}"
    codes, reply = serve(request(target.encode()), piece)
    assert codes == [code] and reply.startswith(b"HTTP/1.1 200")


async def test_a_login_that_nobody_finishes_ends_and_frees_its_port(autojump_clock):
    endpoint = Endpoint(SERVER.token_url, "client", Network(), system_clock, plain)
    login = BrowserLogin(SERVER, endpoint, "http://localhost/callback", save=None)
    await login.run()
    with pytest.raises(AuthctlError, match="within 10 minutes"):
        await login.result()
    assert trio.current_time() == 600
    socket.create_server(("127.0.0.1", urlsplit(query(login.url)["redirect_uri"]).port)).close()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"issuer": None}, "names no issuer"),
        ({"issuer": "https://other.invalid\x1b"}, r"calls itself 'https://other.invalid\\x1b'"),
        ({"code_challenge_methods_supported": ["plain"]}, "S256"),
        ({"token_endpoint": "http://id.invalid/token"}, "token_endpoint must start with https"),
        ({"authorization_endpoint": "javascript:1"}, "authorization_endpoint must be a URL"),
    ],
)
def test_unsafe_metadata_is_refused(change, message):
    with pytest.raises(AuthctlError, match=message):
        read_metadata(METADATA | change, ISSUER)


@pytest.mark.parametrize(
    ("offered", "scope"),
    [(None, "openid"), (["offline_access", "email", "openid"], "openid offline_access"), ([], "")],
)
def test_only_scopes_on_offer_are_asked_for(offered, scope):
    assert read_metadata(METADATA | {"scopes_supported": offered}, ISSUER).scope == scope


def test_entra_is_not_asked_for_consent_each_time():
    entra = "https://login.microsoftonline.com/11111111-2222-3333-4444-555555555555/v2.0"
    for issuer, prompt in (entra, None), (ISSUER, "consent"):
        server = AuthServer(ISSUER, ISSUER, "openid offline_access", issuer=issuer)
        assert query(Attempt(server, ISSUER).url("client")).get("prompt") == prompt
