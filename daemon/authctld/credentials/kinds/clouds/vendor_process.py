"""Ask a cloud vendor's library for a token, as a program: JSON on stdin, JSON on stdout.

The libraries take their identity from environment variables, so each profile needs a process of
its own. One that hangs can then be ended, and none can prompt on the daemon's terminal.
"""

import json
import os
import re
import sys
from typing import Any

from authctl.common.cloud_variables import CHAIN_VARIABLES, METADATA_SWITCHES
from authctl.errors import DOCTOR, AuthctlError
from authctld.base.dial import causes
from authctld.base.network import Network
from authctld.credentials.kinds.clouds.cloud import CloudKind, Question, install_command
from authctld.credentials.kinds.clouds.vendor_network import Latest
from authctld.credentials.kinds.table import KINDS

# Parts of the names of exceptions that mean that a server was not heard.
_UNHEARD = re.compile(r"Connect|Timeout|Transport|SSL|Proxy|ServiceRe(quest|sponse)")
# Azure's chain passes on what `az` and `azd` print, and says "Failed to invoke" when one hangs.
_PROGRAM_OUTPUT = re.compile(r"(?s)CliCredential: (.*?)(?=\n\t\w+Credential|\Z)")
_PROGRAM_UNHEARD = {
    r"certificate.verif|x509": "does not trust the server; a company CA goes in [network] ca_file",
    r"proxyerror|proxyconnect|tunnel connection": "cannot get through; see [network] proxy",
    r"max retries|connection ?(error|aborted|refused|reset)|name ?resolution|failed to resolve"
    r"|network (is unreachable|connection)|timed out|dial tcp|failed to invoke the": (
        "cannot reach the network"
    ),
}
# All that is repeated of a vendor's message, which can quote a secret or a server's whole reply.
_REFUSAL = re.compile(
    r"\b(AADSTS\d{4,8}|invalid_(?:grant|client|scope|rapt)|unauthorized_client|access_denied"
    r"|AccessDenied|ExpiredToken(?:Exception)?|InvalidClientTokenId|InvalidIdentityToken"
    r"|SignatureDoesNotMatch)\b"
)
# Entra gives its own outages and throttling a code too.
_PASSING = re.compile(r"AADSTS(?:50087|90006|90012|90024|90033|90055)\b")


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
    except Exception as error:
        problem = _explained(error, kind, question.fix)
        return {"error": [problem.code, problem.message, problem.fix]}


def _explained(error: Exception, kind: type[CloudKind], fix: str) -> AuthctlError:
    """Say what a library's exception means, without quoting it."""
    if isinstance(error, AuthctlError | ImportError):
        return error if isinstance(error, AuthctlError) else kind.not_installed()
    vendor, name = kind.vendor, type(error).__name__
    names = " ".join(type(cause).__name__ for cause in causes(error))
    if isinstance(error, EOFError):  # botocore tried to prompt
        message = "the AWS profile wants an MFA code; give it a credential_process that asks for it"
        return AuthctlError("needs_login", message)
    if passing := _PASSING.search(str(error)):
        return AuthctlError("retrying", f"{vendor} is busy ({passing[0]})")
    if refusal := _REFUSAL.search(f"{error} {Latest.refusal}"):
        message = f"{vendor} refused the credential ({refusal[1]})"
        return AuthctlError("needs_login", message, fix)
    printed = " ".join(_PROGRAM_OUTPUT.findall(str(error))).lower()
    said = (f"the Azure CLI {v}" for k, v in _PROGRAM_UNHEARD.items() if re.search(k, printed))
    if reason := Latest.failure or next(said, _UNHEARD.search(names) and "the connection failed"):
        return AuthctlError("retrying", f"no token from {vendor}: {reason}", DOCTOR)
    if "MissingDependency" in names and "botocore[crt]" in str(error):
        message = "a session from `aws login` needs one more package"
        return AuthctlError("missing", message, install_command(["botocore[crt]"]))
    if re.search(r"\bLogin[A-Z]", names):
        fix = fix.replace("aws sso login", "aws login")
    if kind.definite.search(names):
        message = f"no usable {vendor} credential was found ({name})"
        return AuthctlError("needs_login", message, fix)
    return AuthctlError("retrying", f"{vendor} gave no token ({name})", fix)


if __name__ == "__main__":
    print(json.dumps(_answer(Question(*json.load(sys.stdin)))))
