"""Move a rotating login out of a file, so that at no moment two programs can spend it.

The file first gets a second name, FILE.importing, which no other program reads. Then it is replaced
by a copy whose refresh token is blank, and only then is the login stored. So a crash at any point
leaves the login in one of the two files or in the store, and importing again finishes the move.
"""

import contextlib
import json
import os
import re
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from authctl.common.codes import Code
from authctl.common.text import parse_object
from authctl.discover.reading import read_head, text_of
from authctl.errors import AuthctlError

# After any other error the daemon may hold the login, so the file must not get it back.
_NOT_STORED: tuple[Code, ...] = (
    *("bad_config", "bad_input", "cancelled", "exists", "forbidden", "locked", "not_enabled"),
    *("not_revealed", "not_running", "not_saved", "old_daemon", "rejected", "too_large"),
)


@contextlib.contextmanager
def taking_over(file: Path, warn: Callable[[str], None]) -> Iterator[str]:
    """Yield the file's bundle, for the caller to store. If that is refused, undo the change."""
    file = Path(os.path.realpath(file))
    aside = Path(f"{file}.importing")
    resumed = aside.exists() and not _refresh_token(file)
    try:
        if not resumed:
            _set_aside(file, aside)
        yield text_of(read_head(aside))
        with contextlib.suppress(OSError):
            aside.unlink()
    except AuthctlError as error:
        with contextlib.suppress(OSError, AuthctlError):
            # A token that is in the file by now is a new login, which must stay.
            if error.code in _NOT_STORED and not resumed and not _refresh_token(file):
                os.replace(aside, file)
        raise
    finally:
        if aside.exists():
            warn(f"The login is in {aside}. Import again, or delete that if authctl has the login.")


def _set_aside(file: Path, aside: Path) -> None:
    if not (token := _refresh_token(file)):
        raise AuthctlError("missing", f"{file} holds no refresh token. Was it imported before?")
    if aside.exists() and _refresh_token(aside) != token:
        raise AuthctlError("exists", f"{aside} is left from an earlier import. Import or delete it")
    scratch, spelled = Path(f"{file}.authctl-new"), json.dumps(token).encode()
    # Every other byte stays as it is. Some programs write a slash in JSON as \/.
    rest = read_head(file).replace(spelled, b'""').replace(spelled.replace(b"/", b"\\/"), b'""')
    try:
        scratch.unlink(missing_ok=True)
        with open(os.open(scratch, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as copy:
            copy.write(rest)
            copy.flush()
            os.fsync(copy.fileno())
        shutil.copymode(file, scratch)
        aside.unlink(missing_ok=True)
        os.link(file, aside)
        _sync(file.parent)  # a power cut must not keep the replacement and lose the second name
        if _refresh_token(scratch) or not aside.samefile(file):
            raise OSError(None, "it has just changed, or spells the token with escapes")
        os.replace(scratch, file)
        _sync(file.parent)
    except OSError as error:
        with contextlib.suppress(OSError, AuthctlError):
            scratch.unlink(missing_ok=True)
            if _refresh_token(file):
                aside.unlink()
        message = f"the refresh token cannot be taken out of {file} ({error.strerror})"
        advice = "If no other program uses that file, pipe it to `authctl import -`"
        raise AuthctlError("not_saved", f"nothing was imported: {message}. {advice}") from None


def _refresh_token(file: Path) -> object:
    fields = parse_object(text_of(read_head(file))).items()
    return next((v for k, v in fields if re.fullmatch(r"(?i) *refresh(_?token)? *", k)), None)


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
