"""What is stored about profiles, and in which section of the store."""

from collections.abc import Mapping
from typing import Any, Literal, NotRequired, TypedDict

from authctl.errors import AuthctlError
from authctld.base.secret import Secret
from authctld.credentials.store.store import Section, Store

Origins = dict[str, str]  # where a secret may be sent, by config key
Part = Literal["headers", "params"]
PARTS: dict[Part, str] = {"headers": "header", "params": "param"}


class StoredSecret(TypedDict, total=False):
    kind: str
    origins: Origins
    shared: str  # the id of its share, whose link alone holds the refresh token
    secret: Secret  # a key or a long-lived token
    identity: Secret  # a cloud's JSON key
    # A login:
    access_token: Secret
    refresh_token: Secret | None
    id_token: Secret | None
    expiry: list[Any]
    account: list[str] | None
    login_ends: float | None
    first: str  # the hash of the refresh token that it was added with
    client: str  # whose `client_secret` it is
    client_secret: Secret
    issuer: str
    token_url: str  # as `issuer` published it
    revocation: dict[str, str]


class GatewaySecrets(TypedDict):
    origins: Origins
    headers: NotRequired[dict[str, Secret]]
    params: NotRequired[dict[str, Secret]]


class RotationNote(TypedDict):
    of: str  # a hash of the refresh token, the client id and the token URL
    doubt: str | None  # why the token may already be spent
    refused: NotRequired[str | None]  # the server's OAuth error


class ExchangedToken(TypedDict):
    """Kept because, after a restart, the only identity token at hand may be the spent one."""

    of: str  # a hash of the settings
    origins: Origins
    access_token: Secret
    expiry: list[Any]


class AssertionNote(TypedDict):
    until: float  # when it can be forgotten
    refused: NotRequired[str]


class Records:
    """The sections of the store, whose names are part of its format. Most are by profile."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.secrets = Section[StoredSecret](store, "credentials")
        self.gateways = Section[GatewaySecrets](store, "gateway")
        self.rotations = Section[RotationNote](store, "rotations")
        self.exchanged = Section[ExchangedToken](store, "federation")
        self.links = Section[dict[str, Any]](store, "shared")
        self.assertions = Section[AssertionNote](store, "assertions")  # those sent, by hash
        self.choices = Section[str](store, "choices")  # the default, and what `auto` took
        self.imports = Section[list[str]](store, "imports")  # logins, by archive id
        self.proxies = Section[dict[str, Secret]](store, "proxies")  # by URL
        self.by_profile: tuple[Section[Any], ...]  # what a profile takes along, or leaves behind
        self.by_profile = self.secrets, self.gateways, self.rotations, self.exchanged


def check_origins(
    name: str, now: Mapping[str, str], approved: Mapping[str, str], what: str = "the secret"
) -> None:
    """Stops an edit to the config, by a script or a slip, from sending a secret elsewhere."""
    for key, origin in now.items():
        if origin != approved.get(key):
            message = f"{key} is now {origin}, but {what} was added for {approved.get(key, 'none')}"
            raise AuthctlError("needs_approval", message, f"authctl trust {name}")
