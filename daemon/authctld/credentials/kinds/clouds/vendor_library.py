"""A cloud vendor's library: whether it is installed, and what its exceptions mean."""

import importlib.util
import re
import shlex
import shutil
import site
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from authctl.errors import DOCTOR, AuthctlError, Outside
from authctld.base.dial import causes
from authctld.credentials.kinds.clouds.vendor_network import Latest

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


def is_installed(module: str) -> bool:
    importlib.invalidate_caches()
    try:
        return importlib.util.find_spec(module) is not None
    except ImportError:  # not even its parent
        return False


def places(modules: Sequence[str]) -> list[Path]:
    """Return where `modules` will appear when they are installed."""
    folders = filter(None, [*site.getsitepackages(), site.USER_SITE])
    return [Path(each, *module.split("."), "__init__.py") for each in folders for module in modules]


def not_installed(vendor: str, packages: Iterable[str]) -> AuthctlError:
    python, names = shlex.quote(sys.executable), shlex.join(packages)
    if importlib.util.find_spec("pip"):
        fix = f"{python} -m pip install {names}"
    elif shutil.which("uv"):
        fix = f"uv pip install --python {python} {names}"
    else:
        fix = f"pip --python {python} install {names}"
    return AuthctlError("missing", f"the {vendor} library is not installed", Outside(fix))


def explained(
    error: BaseException, vendor: str, definite: re.Pattern[str], fix: str
) -> AuthctlError:
    """Say what an exception means. `definite` matches those that only the user can fix."""
    name, names = type(error).__name__, " ".join(type(cause).__name__ for cause in causes(error))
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
        return AuthctlError("missing", message, not_installed(vendor, ["botocore[crt]"]).fix)
    if re.search(r"\bLogin[A-Z]", names):
        fix = fix.replace("aws sso login", "aws login")
    if definite.search(names):
        message = f"no usable {vendor} credential was found ({name})"
        return AuthctlError("needs_login", message, fix)
    return AuthctlError("retrying", f"{vendor} gave no token ({name})", fix)
