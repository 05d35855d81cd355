"""Hold a grant that ends with a block, or with this process."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from typing import Unpack

from authctl.common.messages.grants import Leased, NewRun, grant_lease
from authctl.connection import call
from authctl.errors import AuthctlError


@contextlib.contextmanager
def lease(**terms: Unpack[NewRun]) -> Iterator[Leased]:
    """The grant lives while we hold the lock on its file, so the daemon may restart meanwhile."""
    made = call(grant_lease, **terms)
    try:
        lock = os.open(made["lock"], os.O_WRONLY)
    except OSError as error:
        message = f"the daemon's folder is out of reach ({error.strerror}); use a standing grant"
        fix = f"authctl grant create {terms['name']}"
        raise AuthctlError("unreachable", message, fix) from None
    try:
        fcntl.lockf(lock, fcntl.LOCK_EX)  # not flock, which a forked child would keep alive
        yield made
    finally:
        with contextlib.suppress(OSError):
            os.unlink(made["lock"])
        os.close(lock)
