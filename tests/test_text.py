import contextlib
import string

import pytest
from hypothesis import given
from hypothesis import strategies as st

from authctl.common.text import MAX_SECRET, clean_secret, decode, printable
from authctl.errors import AuthctlError

KEY = "sk-ant-api03-fake-Ab3_x"
keys = st.text(string.ascii_letters + string.digits + "_", min_size=1, max_size=120).map(
    "sk-ant-api03-fake-".__add__
)
lines = st.lists(st.text(st.characters(categories=("L", "N", "P", "S", "Zs"))), max_size=5)


@given(
    lines,
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig"]),
)
def test_a_file_reads_the_same_however_it_was_saved(lines, end, encoding):
    lines = ["# saved", *lines]
    assert decode(end.join(lines).encode(encoding)) == "\n".join(lines)


@given(st.binary())
def test_any_bytes_give_text_or_a_clear_error(data):
    with contextlib.suppress(AuthctlError):
        assert "\r" not in decode(data)


@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\r"])
def test_another_encoding_is_named_with_its_line(end):
    with pytest.raises(AuthctlError, match="line 3 is not UTF-8"):
        decode(end.join([b"a", b"b", b"caf\xe9"]))
    with pytest.raises(AuthctlError, match="line 1 is not UTF-8; save it as UTF-8"):
        decode("a\nb".encode("utf-16"))


@given(
    keys,
    st.integers(8, 200),
    st.sampled_from(["\n", "\r\n", "\r", "  \n  ", "\u200b", "\u00ad"]),
    st.sampled_from(["{}", '"{}"', "'{}';", '"{}",', "`{}`", "\u201c{}\u201d"]),
    st.sampled_from(["", "ANTHROPIC_API_KEY=", "export API_KEY = ", "x-api-key: ", "Bearer "]),
    st.sampled_from(
        ["{}", " \t{}\r\n", "\ufeff{}\xa0", "\x1b[200~{}\x1b[201~\r", "\x1b[33m{}\x1b[0m"]
    ),
)
def test_a_key_survives_every_way_of_pasting_it(key, width, glue, quoted, label, around):
    wrapped = glue.join(key[start : start + width] for start in range(0, len(key), width))
    assert clean_secret(around.format(label + quoted.format(wrapped))) == key


@given(st.text() | st.text().map(KEY.__add__))
def test_a_paste_is_fit_for_a_header_or_refused_without_repeating_it(pasted):
    try:
        secret = clean_secret(pasted)
    except AuthctlError as error:
        assert "fake-" not in str(error)
    else:
        assert secret and all("!" <= character <= "~" for character in secret)


@pytest.mark.parametrize(
    ("pasted", "cause"),
    [
        (" \n", "is empty"),
        (f"{KEY}\n{KEY}", "more than one key"),
        (f"{KEY}\u2026wAAA", "ellipsis"),
        (f"{KEY}********", "masked"),
        (f"{KEY} (work)", "white space at position 24"),
        ("gateway-fake-one\ntwo", "a line break at position 17"),
        (KEY.replace("-", "\u2013"), "typographic dash"),
        ('{"access_token":"fake-1234"}', "is JSON"),
        (f"{KEY}\0", "U\\+0000"),
        ("x" * (MAX_SECRET + 1), "longer than"),
    ],
    ids=lambda value: value[-24:] if "fake" not in value else "",
)
def test_a_damaged_paste_is_refused_with_its_cause(pasted, cause):
    with pytest.raises(AuthctlError, match=cause):
        clean_secret(pasted)


def test_a_gateways_key_keeps_its_punctuation():
    assert clean_secret("fake-a:b/c+d==;") == "fake-a:b/c+d==;"


@given(st.text())
def test_printable_text_cannot_drive_a_terminal(text):
    assert printable(text).isprintable()
    assert (printable(text) == text) == text.isprintable()
