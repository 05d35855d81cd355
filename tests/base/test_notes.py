import os

import pytest

from authctl.errors import AuthctlError
from authctld.base.notes import Note


def test_a_note_is_written_read_and_deleted(tmp_path):
    note = Note(tmp_path / "note.json")
    note.path.write_text('{"port": 1}')
    with pytest.raises(AuthctlError, match="damaged"):
        note.read()
    note.write({"port": 2})
    assert note.path.read_text() == '{"version": 1, "port": 2}'
    note.path.write_bytes(b"\xef\xbb\xbf" + note.path.read_bytes() + b"\r\n")
    assert note.read() == {"port": 2}
    note.write(None)
    assert note.read() is None


def test_a_newer_note_is_refused_untouched(tmp_path):
    note = Note(tmp_path / "note.json")
    note.path.write_text('{"version": 2}')
    for use in (note.read, lambda: note.write({}), lambda: note.write(None)):
        with pytest.raises(AuthctlError, match="needs a newer authctl"):
            use()
    assert note.path.read_text() == '{"version": 2}'


@pytest.mark.parametrize("text", ["damaged", '{"version": 1, "told": 3}', '{"version": 2}', None])
def test_a_field_that_cannot_be_read_is_empty(tmp_path, text):
    note = Note(tmp_path / "note.json")
    if text:
        note.path.write_text(text)
    assert note.get("told", set[str]) == set()


def test_a_field_keeps_a_name_that_is_not_utf_8(tmp_path):
    note, folders = Note(tmp_path / "note.json"), {"1:2": os.fsdecode(b"/caf\xe9")}
    note.write({"folders": folders})
    assert note.get("folders", dict[str, str]) == folders


def test_the_advice_for_a_newer_file_installs_nobody_elses_package(tmp_path):
    note = Note(tmp_path / "note.json")
    note.path.write_text('{"version": 2}')
    with pytest.raises(AuthctlError, match="from where you installed it") as caught:
        note.read()
    assert "pip" not in str(caught.value)
