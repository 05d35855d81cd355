"""Say what an error concerns."""

import contextlib
from collections.abc import Iterator

from authctl.errors import AuthctlError


@contextlib.contextmanager
def naming(subject: object) -> Iterator[None]:
    """Put `subject`, such as a profile or a file, in front of an error from the block."""
    try:
        yield
    except AuthctlError as error:  # it may be one that is kept and raised again, so copy it
        raise error.with_traceback(None).about(str(subject)) from None
