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
