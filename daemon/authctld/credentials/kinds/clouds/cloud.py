"""What the three clouds share: a stored secret, or the vendor's own credential chain."""

import importlib.util
import json
import math
import os
import re
import shlex
import shutil
import site
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import trio

from authctl.common.cloud_variables import CHAIN_VARIABLES
from authctl.common.text import MAX_SECRET, clean_secret
from authctl.errors import DOCTOR, AuthctlError, Outside
from authctld.api.dialects.common import CloudDialect
from authctld.base import files, programs, urls
from authctld.base.clock import Expiry, Moment
from authctld.base.network import Network
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.credentials.kinds import program
from authctld.credentials.kinds.kind import Accepted, Credential, Description, Kind, Renewal, Spec

TIMEOUT = 45.0  # for a whole chain, which may run a program or try several servers
_ASK = [sys.executable, "-P", "-m", "authctld.credentials.kinds.clouds.vendor_process"]


def _variable(value: object) -> str:
    """Check one of the chain's variables. A path among them may lead to a credential."""
    return fields.secret_file(value) if fields.text(value)[0] in "/~" else fields.text(value)


KEYS: fields.Fields = {
    "stored_secret": fields.flag,
    "token_url": urls.base_url,
    "timeout": fields.positive,
    "model_ids": fields.Each(fields.text, key=fields.text),
    "env": fields.Each(_variable, key=fields.variable),
}


class Question(NamedTuple):
    """What `vendor_process.py` is asked."""

    kind: str
    options: dict[str, Any]
    identity: dict[str, Any]  # a stored JSON key, which takes the chain's place
    variables: dict[str, str]  # for the chain
    network: tuple[str | None, str | None, str | None]
    fix: str


class Answer(NamedTuple):
    """What the vendor's library has found."""

    token: str
    expires: float | None = None  # in Unix seconds
    headers: Mapping[str, str] = {}  # to send beside the token
    project: str = ""
    aws_keys: Sequence[str | None] = ()


# Addresses that can reach no model, each with what is wrong.
_MISTYPED = {
    r".*/(messages|v1/projects/.*|model/.*)|.*/anthropic/v1": (
        "ends with part of a request's path; keep only what the SDK's client takes as its base URL"
    ),
    r"https://([^/]*\.services\.ai\.azure\.com|bedrock-mantle\.[^/]*\.api\.aws)"
    r"(/(?!anthropic$).*)?": "must end with /anthropic",
    r"https://[^/]*aiplatform\.([a-z]+\.rep\.)?googleapis\.com": "must end with /v1",
    r"https://bedrock-(runtime|mantle)\.(?![a-z]+(-[a-z]+)+-\d+\.)[^./]+"
    r"\.(amazonaws\.com|api\.aws).*": "names no AWS region; they look like us-east-1",
    r"https://(?![a-z]+-[a-z]+\d+-|global-)[^./]+-aiplatform\.googleapis\.com.*": (
        "names no Google region; they look like us-east5, or are global, us or eu"
    ),
}


def label(value: object) -> str:
    """Check a region or a resource. It becomes part of a host name, and must not end one."""
    text = fields.text(value).lower()
    if not re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,62}[a-z0-9])?", text):
        raise ValueError("must be a bare name, of letters, digits and '-'")
    return text


def spec(keys: fields.Table, **tool_variables: str) -> Spec:
    return Spec(keys, "API key or JSON key", secret_is_optional=True, tool_variables=tool_variables)


class CloudKind(Kind):
    name: ClassVar[str]
    vendor: ClassVar[str]
    packages: ClassVar[Mapping[str, str]]  # by module, what to install
    key_fields: ClassVar[tuple[str, ...]]  # that a JSON key must have
    # Parts of the names of the vendor's exceptions that mean that only the user can help.
    definite: ClassVar[re.Pattern[str]]

    _absent: Sequence[str] = ()  # the modules that `load` did not find

    @staticmethod
    def fetch(asked: Question, network: Network) -> Answer:
        """Ask the vendor's library. It runs in `vendor_process.py`."""
        raise NotImplementedError

    def defaults(self) -> tuple[str, str]:
        """Return the cloud's usual address for this profile, and the vendor's sign-in command."""
        raise NotImplementedError

    def dialect(self, answer: Answer, **common: Any) -> CloudDialect:
        raise NotImplementedError

    def with_key(self, key: Secret) -> Credential:
        """Return the credential for one of the cloud's API keys."""
        return self._issued(Answer(key.reveal()), renews=False)

    def describe(self) -> Description:
        usual, (address, sign_in) = super().describe(), self.defaults()
        base_url = self.profile.base_url or address
        fix = usual.fix if self._is_given else Outside(sign_in)
        return usual._replace(base_url=base_url, fix=fix, scheme="bearer", renews=True)

    @classmethod
    def accept(cls, name: str, pasted: str, now: Moment) -> Accepted:
        # Said in the config, so that after a logout the chain does not start to pay instead.
        settings, text = {"stored_secret": True}, pasted.strip().lstrip("\ufeff")
        if text.startswith("{") and len(text) <= MAX_SECRET:
            pairs = files.parse_object(text).items()
            given = {name: each.strip() if isinstance(each, str) else each for name, each in pairs}
            needed = tuple(given) if cls._are_variables(given) else cls.key_fields
            if not all(given.get(name) and isinstance(given[name], str) for name in needed):
                raise AuthctlError("bad_input", f"the JSON must have {', '.join(needed)}")
            return {"identity": Secret(json.dumps(given))}, settings
        key = clean_secret(pasted)
        if key.startswith("sk-ant-"):
            message = f"that is a key for Anthropic's own API, not for {cls.vendor}"
            raise AuthctlError("bad_input", message, "authctl add PROFILE --kind api_key")
        return {"secret": Secret(key)}, settings

    async def load(self) -> Credential | None:
        url = self.describe().base_url or ""
        for pattern, problem in _MISTYPED.items():
            if re.fullmatch(pattern, url):
                raise AuthctlError("bad_input", f"its address {url} {problem}")
        # No chain is touched here: each of them ends by asking a metadata address.
        if self._is_given and (key := self._stored().get("secret")):
            return self.with_key(key)
        await self.require(*self.packages)
        return None

    async def renew(self, renewal: Renewal) -> Credential:
        network, options = self.context.config.current.network, dict(self.profile.options)
        for key, path in options.items():  # a chain would pass over a missing file
            if isinstance(path, fields.SecretFile) and not os.path.isfile(path):
                raise AuthctlError("missing", f"{key} {path} is not a file")
        identity: dict[str, Any] = {}
        if self._is_given and (stored := self._stored().get("identity")):
            identity = json.loads(self.context.gate.release(self.profile.name, "issuer", stored))
        # Beside a stored secret, the config's `env` could send that secret to another address.
        variables = {} if identity else options.get("env", {})
        if self._are_variables(identity):
            identity, variables = {}, identity
        environment = await program.environment(network)
        way_out = environment.get("HTTPS_PROXY", network.proxy), network.no_proxy, network.ca_file
        timeout, fix = options.setdefault("timeout", TIMEOUT), self.describe().fix
        asked = json.dumps(Question(self.name, options, identity, variables, way_out, fix))
        with trio.move_on_after(timeout):
            done = await programs.run(_ASK, math.inf, env=environment, stdin=asked.encode())
            if done.returncode:
                raise AuthctlError("retrying", f"the {self.vendor} library crashed")
            answer = json.loads(done.stdout.splitlines()[-1])
            if "error" in answer:
                code, message, said = answer["error"]
                ours = {None: None, DOCTOR: DOCTOR, fix: fix}  # any other is the vendor's command
                raise AuthctlError(code, message, ours.get(said, Outside(said)))
            return self._issued(Answer(**answer), renews=True)
        message = f"the {self.vendor} credential chain did not answer in {timeout:g} s"
        raise AuthctlError("retrying", message, DOCTOR)

    def watched(self) -> list[Path]:
        """Return where the missing modules will appear when they are installed."""
        folders = filter(None, [*site.getsitepackages(), site.USER_SITE])
        return [Path(at, *m.split("."), "__init__.py") for at in folders for m in self._absent]

    async def require(self, *modules: str) -> None:
        self._absent = await trio.to_thread.run_sync(list, filterfalse(_is_installed, modules))
        if self._absent:
            raise self.not_installed()

    @classmethod
    def not_installed(cls) -> AuthctlError:
        fix = install_command(cls.packages.values())
        return AuthctlError("missing", f"the {cls.vendor} library is not installed", fix)

    def _issued(self, answer: Answer, **facts: Any) -> Credential:
        """Return a credential with its dialect. `facts` are those of its description."""
        now, about = self.context.clock(), self.describe()._replace(**facts)
        expiry = None if answer.expires is None else Expiry.after(answer.expires - now.wall, now)
        usual = self._credential(Secret(answer.token), expiry, about)
        keys = tuple(Secret(each) for each in answer.aws_keys if each)
        model_ids = self.profile.options.get("model_ids", {})
        return replace(
            usual,
            headers={**usual.headers, **answer.headers},
            dialect=self.dialect(answer, base_url=about.base_url, model_ids=model_ids),
            secrets=(*usual.secrets, *keys),
            aws_keys=keys,
        )

    @property
    def _is_given(self) -> bool:
        """Whether a secret takes the chain's place."""
        return bool(self.unstored or self.profile.options.get("stored_secret"))

    @classmethod
    def _are_variables(cls, identity: Mapping[str, Any]) -> bool:
        """Whether a stored identity is a shell's variables, as `import` stores them."""
        return bool(identity) and all(map(CHAIN_VARIABLES[cls.name].fullmatch, identity))


def _is_installed(module: str) -> bool:
    importlib.invalidate_caches()
    try:
        return importlib.util.find_spec(module) is not None
    except ImportError:  # not even its parent
        return False


def install_command(packages: Iterable[str]) -> str:
    python, names = shlex.quote(sys.executable), shlex.join(packages)
    if _is_installed("pip"):
        return Outside(f"{python} -m pip install {names}")
    if shutil.which("uv"):
        return Outside(f"uv pip install --python {python} {names}")
    return Outside(f"pip --python {python} install {names}")
