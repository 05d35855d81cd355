"""What the three clouds share: a stored secret, or the vendor's own chain in a thread."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal

import trio

from authctl.common.text import MAX_SECRET, clean_secret
from authctl.errors import AuthctlError
from authctld.api.dialects.common import CloudDialect
from authctld.base import files, urls
from authctld.base.clock import Expiry, Moment
from authctld.base.network import Network
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.credentials.kinds.clouds import vendor_library, vendor_network
from authctld.credentials.kinds.kind import AwsKeys, Credential, Description, Kind, Renewal, Spec
from authctld.credentials.kinds.records import StoredSecret

TIMEOUT = 45.0  # for a whole chain, which may run a program or try several servers
_MAX_HUNG = 4  # threads of one profile; a thread cannot be ended from outside

KEYS: fields.Fields = {
    "stored_secret": fields.flag,
    "token_url": urls.base_url,
    "timeout": fields.positive,
    "model_ids": fields.Each(fields.text, key=fields.text),
}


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
    """A region or a resource. It becomes part of a host name, so it must not be able to end one."""
    text = fields.text(value).lower()
    if not re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,62}[a-z0-9])?", text):
        raise ValueError("must be a bare name, of letters, digits and '-'")
    return text


def spec(keys: fields.Table, **tool_variables: str) -> Spec:
    return Spec(keys, "API key or JSON key", secret_is_optional=True, tool_variables=tool_variables)


class CloudKind(Kind):
    vendor: ClassVar[str]
    packages: ClassVar[Mapping[str, str]]  # by module, what to install
    # Parts of the names of the vendor's exceptions that mean that only the user can help.
    definite: ClassVar[re.Pattern[str]]

    _absent: Sequence[str] = ()  # the modules that `load` did not find

    def fetch(self, identity: dict[str, Any] | None, network: Network) -> Credential:
        """Ask the vendor's library. This blocks."""
        raise NotImplementedError

    def with_key(self, key: Secret) -> Credential:
        """The credential for one of the cloud's API keys."""
        raise NotImplementedError

    @classmethod
    def identity_in(cls, pasted: dict[str, Any]) -> dict[str, Any]:
        """What to store of the JSON that the vendor's tools print."""
        raise NotImplementedError

    @property
    def sign_in(self) -> str:
        """The vendor's command that gives its chain a credential."""
        raise NotImplementedError

    @property
    def address(self) -> str:
        """The cloud's usual address for this profile."""
        raise NotImplementedError

    def describe(self) -> Description:
        usual, fix = super().describe(), self.sign_in
        if self.profile.options.get("stored_secret"):
            fix = f"{usual.fix} --with-key"
        elif self.context.unstored:
            fix = "authctl import"
        base_url = self.profile.base_url or self.address
        return usual._replace(base_url=base_url, fix=fix, scheme="bearer", renews=True)

    @classmethod
    def accept(cls, name: str, pasted: str, now: Moment) -> tuple[StoredSecret, dict[str, Any]]:
        # Said in the config, so that after a logout the chain does not start to pay instead.
        settings, text = {"stored_secret": True}, pasted.strip().lstrip("\ufeff")
        if text.startswith("{") and len(text) <= MAX_SECRET:
            identity = json.dumps(cls.identity_in(files.parse_object(text)))
            return {"identity": Secret(identity)}, settings
        key = clean_secret(pasted)
        if key.startswith("sk-ant-"):
            message = f"that is a key for Anthropic's own API, not for {cls.vendor}"
            raise AuthctlError("bad_input", message, "authctl add PROFILE --kind api_key")
        return {"secret": Secret(key)}, settings

    async def load(self) -> Credential | None:
        url = self.profile.base_url or self.address
        for pattern, problem in _MISTYPED.items():
            if re.fullmatch(pattern, url):
                raise AuthctlError("bad_input", f"its address {url} {problem}")
        # No chain is touched here: each of them ends by asking a metadata address.
        if key := self._given().get("secret"):
            return self.with_key(key)
        self._check_extras()
        await self.require(*self.packages)
        return None

    async def renew(self, renewal: Renewal) -> Credential:
        network = self.context.config.current.network
        timeout = self.profile.options.get("timeout", TIMEOUT)
        given = self._given().get("identity")
        identity = files.parse_object(given.reveal()) if given else None
        # Our own, so that hung threads cannot use up those that other profiles share.
        threads = self.context.kept(
            (CloudKind, self.profile.name), lambda: trio.CapacityLimiter(_MAX_HUNG)
        )
        with trio.move_on_after(timeout):
            return await trio.to_thread.run_sync(
                self._guarded, identity, network, abandon_on_cancel=True, limiter=threads
            )
        message = f"the {self.vendor} credential chain did not answer in {timeout:g} s"
        raise AuthctlError("retrying", message, "authctl doctor")

    def watched(self) -> list[Path]:
        return vendor_library.places(list(self._absent))

    async def require(self, *modules: str) -> None:
        self._absent = await trio.to_thread.run_sync(vendor_library.absent, modules)
        if self._absent:
            raise vendor_library.not_installed(self.vendor, self.packages.values())

    def spoken_in(
        self,
        dialect: type[CloudDialect],
        secret: Secret,
        auth: Mapping[str, str],
        expires: float | None = None,
        aws_keys: AwsKeys | None = None,
        renews: bool = True,
        **more: Any,
    ) -> Credential:
        """A credential that ends at the Unix time `expires`, with its dialect."""
        now = self.context.clock()
        expiry = None if expires is None else Expiry.after(expires - now.wall, now)
        scheme: Literal["key", "bearer"] = "key" if "x-api-key" in auth else "bearer"
        about = self.describe()._replace(renews=renews, scheme=scheme)
        credential = self._credential(secret, expiry, about, auth=auth)
        assert credential.base_url
        model_ids = self.profile.options.get("model_ids", {})
        speech = dialect(base_url=credential.base_url, model_ids=model_ids, **more)
        secrets = (*credential.secrets, *filter(None, aws_keys or ()))
        return replace(credential, dialect=speech, secrets=secrets, aws_keys=aws_keys)

    def file(self, key: str) -> str | None:
        """The path that the profile gives as `key`. A chain would pass over a missing file."""
        path: str | None = self.profile.options.get(key)
        if path and not os.path.isfile(path):
            raise AuthctlError("missing", f"{key} {path} is not a file")
        return path

    def _given(self) -> StoredSecret:
        """The secret that takes the chain's place. Empty if there is none."""
        is_given = self.context.unstored or self.profile.options.get("stored_secret")
        return self._stored() if is_given else {}

    def _guarded(self, identity: dict[str, Any] | None, network: Network) -> Credential:
        try:
            vendor_network.prepare(network)
            return self.fetch(identity, network)
        except AuthctlError:
            raise
        except ImportError:
            raise vendor_library.not_installed(self.vendor, self.packages.values()) from None
        except Exception as error:
            raise vendor_library.explained(
                error, self.vendor, self.definite, self.describe().fix
            ) from None


def text_fields(pasted: Mapping[str, Any], *names: str) -> dict[str, Any]:
    if not all(isinstance(pasted.get(name), str) and pasted[name].strip() for name in names):
        raise AuthctlError("bad_input", f"the JSON must have {', '.join(names)}")
    return {name: pasted[name].strip() for name in names}
