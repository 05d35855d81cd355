"""The size-capped log."""

import logging
import sys
import traceback
from logging.handlers import RotatingFileHandler

from authctl.common.codes import Code
from authctl.common.text import printable
from authctl.errors import DOCTOR, AuthctlError

MAX_BYTES = 1024 * 1024

log = logging.getLogger("authctld")


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def open_log(path: str) -> None:
    # Libraries log URLs and bodies. Theirs go nowhere.
    logging.getLogger().addHandler(logging.NullHandler())
    logging.raiseExceptions = False  # or a full disk would fill stderr with tracebacks
    handlers: list[logging.Handler] = [
        RotatingFileHandler(path, maxBytes=MAX_BYTES, backupCount=1, encoding="utf-8", delay=True)
    ]
    if sys.stderr is not None and sys.stderr.isatty():
        handlers.append(logging.StreamHandler())
    for handler in handlers:
        handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(message)s"))
        log.addHandler(handler)
    log.setLevel(logging.INFO)


def log_crash(doing: str, error: BaseException) -> None:
    """Log an unexpected error by type and place. Its message could quote a secret."""
    if isinstance(error, BaseExceptionGroup):
        for inner in error.exceptions:
            log_crash(doing, inner)
        return
    frames = traceback.extract_tb(error.__traceback__)[-8:]
    trail = " < ".join(f"{f.filename.rpartition('/')[2]}:{f.lineno}" for f in reversed(frames))
    log.error("bug while %s: %s at %s", doing, type(error).__name__, trail)


def report_bug(doing: str, error: BaseException, code: Code = "internal") -> AuthctlError:
    """Log an unexpected error, and return what the caller is told of it."""
    log_crash(doing, error)
    message = f"the daemon hit a bug ({type(error).__name__}); its log has the place"
    return AuthctlError(code, message, DOCTOR)
