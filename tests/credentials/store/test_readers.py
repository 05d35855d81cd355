"""Whatever a store or an archive holds, it opens as it was written or is refused by name."""

import json

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from authctl import AuthctlError
from authctl.cli.commands.export import is_archive
from authctld.base.secret import Secret
from authctld.credentials.store.envelope import EXPORT, STORE, Archive, Envelope
from authctld.credentials.store.passphrase import derive
from authctld.credentials.store.secrets import plain

KEY, PHRASE = bytes(range(32)), Secret("fake-correct horse")
LOCATOR = {"kind": "passphrase", "kdf": "argon2id", "salt": "00" * 16}
LOCATOR |= {"memory_kib": 8, "passes": 1, "lanes": 1}
CONTENT = {
    "id": "1",
    "default_profile": "work",
    "profiles": {"work": {"kind": "api_key"}},
    "records": {"credentials": {"work": {"secret": "fake-secret"}}},
}
SEALED = {
    STORE: Envelope.seal(CONTENT, KEY, {"kind": "file"}).to_bytes(),
    EXPORT: Envelope.seal(CONTENT, trio.run(derive, PHRASE, LOCATOR), LOCATOR, EXPORT).to_bytes(),
}
formats = st.sampled_from([STORE, EXPORT])
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


def read(data, format):
    if format == STORE:
        return Envelope.from_bytes(data).open(KEY)
    return plain(vars(trio.run(Archive.open, data, PHRASE)))


def assert_same_or_refused(data, format):
    try:
        content = read(data, format)
    except AuthctlError as error:
        assert error.code in ("damaged", "newer_format", "wrong_key", "wrong_passphrase")
    else:
        assert content == CONTENT


@given(st.dictionaries(st.text(), values, max_size=3), st.binary(min_size=32, max_size=32))
def test_any_content_comes_back_with_its_own_key_only(content, key):
    envelope = Envelope.from_bytes(Envelope.seal(content, key, {"kind": "file"}).to_bytes())
    assert envelope.open(key) == content
    with pytest.raises(AuthctlError, match="another key"):
        envelope.open(bytes([key[0] ^ 1]) + key[1:])


@given(formats, st.integers(0, 500), st.integers(0, 20), st.binary(max_size=8))
def test_changed_bytes_never_change_the_content(format, at, cut, put):
    assert_same_or_refused(SEALED[format][:at] + put + SEALED[format][at + cut :], format)


@pytest.mark.parametrize("format", [STORE, EXPORT])
def test_each_flipped_byte_and_each_cut_is_noticed(format):
    data = SEALED[format]
    for at in range(len(data)):
        assert_same_or_refused(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :], format)
    for length in range(len(data.strip())):
        with pytest.raises(AuthctlError, match="damaged"):
            Envelope.from_bytes(data[:length], format)


@given(formats, st.sampled_from(list(json.loads(SEALED[STORE]))), values)
def test_any_value_in_any_field(format, field, value):
    assert_same_or_refused(json.dumps(json.loads(SEALED[format]) | {field: value}).encode(), format)


# A cost that is allowed is really paid, so the numbers are small or past the limit.
@given(
    st.sampled_from(list(LOCATOR)),
    st.integers(max_value=20) | st.integers(2**20 + 1) | st.text() | st.booleans() | st.none(),
)
def test_any_value_in_the_key_derivation(field, value):
    fields = json.loads(SEALED[EXPORT]) | {"holder": LOCATOR | {field: value}}
    assert_same_or_refused(json.dumps(fields).encode(), EXPORT)


@given(st.sampled_from(list(CONTENT)), values)
def test_an_archive_has_the_shape_that_an_import_walks(field, value):
    try:
        archive = Archive.from_content(CONTENT | {field: value})
    except AuthctlError as error:
        assert error.code == "damaged"
    else:
        records = [record for each in archive.records.values() for record in each.values()]
        assert all(type(table) is dict for table in (*records, *archive.profiles.values()))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("format", [STORE, EXPORT])
def test_a_file_that_an_editor_saved_again_opens(format, encoding):
    text = json.dumps(json.loads(SEALED[format]), indent=2) + " \n\n"
    data = text.replace("\n", "\r\n").encode(encoding)
    assert read(data, format) == CONTENT
    assert is_archive(data[:256]) == (format == EXPORT)
