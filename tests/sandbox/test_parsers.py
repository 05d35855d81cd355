"""The terminal's filter, and the removal of secrets from settings."""

import json
import re

from hypothesis import given
from hypothesis import strategies as st

from authctl.sandbox import secrets, terminal

PIECES = (b"\x1b", b"]", b"\xc2\x9d", b"0", b"5", b"2", b"52", b";", b"\0", b"\a", b"x", b"\x1b]")
NAMES = st.sampled_from(["model", "env", "API_KEY", "password", "headers", "url"])
SETTINGS = st.recursive(
    st.sampled_from([1, "plain", "https://me:fake-pass@a.example/", "sk-ant-fake-0123456789"]),
    lambda inner: st.dictionaries(NAMES, inner) | st.lists(inner, max_size=3),
    max_leaves=8,
)


def shown(chunks):
    output, rest = b"", b""
    for chunk in chunks:
        now, rest = terminal.filtered(rest + chunk)
        output += now
    return output


@given(st.lists(st.lists(st.sampled_from(PIECES)).map(b"".join)))
def test_no_clipboard_sequence_passes_however_it_is_cut(chunks):
    assert not re.search(rb"(\x1b\]|\xc2\x9d)0*52;", shown(chunks).replace(b"\0", b""))


@given(st.integers(0, 60))
def test_ordinary_output_is_unchanged(cut):
    text = "\x1b[1m\u00a3\x1b]0;title\a\x1b]8;;https://a.example\x1b\\link\x1b]11;?\a\n".encode()
    assert shown([text[:cut], text[cut:]]) == text


@given(st.dictionaries(NAMES, SETTINGS))
def test_an_edit_of_scrubbed_settings_keeps_their_secrets(settings):
    clean = secrets.scrubbed(original := json.dumps(settings).encode())
    assert b"fake-" not in clean
    edited = json.dumps(json.loads(clean) | {"new": 1}).encode()
    assert json.loads(secrets.restored(edited, original)) == settings | {"new": 1}
