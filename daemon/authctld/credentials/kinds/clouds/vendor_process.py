"""Ask a cloud vendor's library for a token, as a program: JSON on stdin, JSON on stdout.

The libraries take their identity from environment variables, so each profile needs a process of
its own. One that hangs can then be ended, and none can prompt on the daemon's terminal.
"""

import json
import os
import sys
from typing import Any

from authctl.common.cloud_variables import CHAIN_VARIABLES, METADATA_SWITCHES
from authctl.errors import AuthctlError
from authctld.base.network import Network
from authctld.credentials.kinds.clouds import vendor_library
from authctld.credentials.kinds.clouds.cloud import CloudKind, Question
from authctld.credentials.kinds.table import KINDS


def _answer(question: Question) -> dict[str, Any]:
    kind = KINDS[question.kind]
    assert issubclass(kind, CloudKind)
    if question.variables:  # then the daemon's own must not choose another identity
        for name in filter(CHAIN_VARIABLES[question.kind].fullmatch, list(os.environ)):
            if name not in METADATA_SWITCHES:
                del os.environ[name]
    os.environ.update(question.variables)
    try:
        return kind.fetch(question, Network(*question.network))._asdict()
    except AuthctlError as error:
        problem = error
    except ImportError:
        problem = vendor_library.not_installed(kind.vendor, kind.packages.values())
    except Exception as error:
        problem = vendor_library.explained(error, kind.vendor, kind.definite, question.fix)
    return {"error": [problem.code, problem.message, problem.fix]}


if __name__ == "__main__":
    print(json.dumps(_answer(Question(*json.load(sys.stdin)))))
