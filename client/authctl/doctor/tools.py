"""What `run` relies on: bubblewrap for `--sandbox`, and the order of the PATH for shims."""

import os
import re
import shutil
from collections.abc import Iterator

from authctl.common import shims
from authctl.common.messages.tools import CONFINE
from authctl.doctor.finding import Finding
from authctl.errors import AuthctlError
from authctl.run.settings import config_text


def sandbox() -> Iterator[Finding]:
    """A warning only if the config asks for a sandbox, since most users need none."""
    from authctl.sandbox import bubblewrap

    try:
        program = bubblewrap.try_out()
    except AuthctlError as error:
        keys = "|".join(("sandbox", *CONFINE))
        is_wanted = re.search(rf"(?m)^[^#\n]*\b({keys})\W*=\s*(true|\[)", config_text())
        yield Finding("warn" if is_wanted else "skip", error.message, error.fix)
    else:
        yield Finding("ok", f"bubblewrap works ({program})")


def shim_order() -> Iterator[Finding]:
    for tool in shims.tools():
        if not shims.finds_authctl(tool):
            message = f"the shim for {tool} points to an authctl that is no longer installed"
            yield Finding("FAIL", message, f"authctl shim add {tool}")
        elif not shims.real_program(tool):
            message = f"{tool} has a shim, but is not on the PATH itself"
            yield Finding("warn", message, f"authctl shim remove {tool}")
        elif os.environ.get(shims.SKIP):
            yield Finding("skip", f"the shim for {tool} is off here, because {shims.SKIP} is set")
        elif shims.is_active(tool):
            yield Finding("ok", f"the shim for {tool} is first on the PATH")
        else:
            message = f"the PATH finds {shutil.which(tool)} first, so `{tool}` skips its shim"
            yield Finding("warn", message, shims.path_command())
