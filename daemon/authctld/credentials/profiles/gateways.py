"""Store and delete a gateway's secret headers and parameters, and mark them in the config."""

from authctl.common.text import MAX_SECRET, clean_secret
from authctl.errors import AuthctlError
from authctld.base.log import log
from authctld.base.secret import Secret
from authctld.config import fields
from authctld.credentials.kinds.kind import STORED
from authctld.credentials.kinds.records import PARTS, GatewaySecrets, Part, check_origins
from authctld.credentials.profiles import Profiles


def clean_name(part: Part, given: str) -> str:
    """Return a header's or a param's name. No error repeats it, since it may hold the secret."""
    try:
        name = fields.header_name(given) if part == "headers" else fields.text(given)
        if len(name) > 128 or {"=", ":", " "} & set(name) or "sk-ant-" in name:
            raise ValueError("is not a plain name")
    except ValueError as error:
        message = f"that {PARTS[part]} {error}. Give the name alone; the value is asked for"
        raise AuthctlError("bad_input", message) from None
    return name


def clean_value(pasted: str) -> str:
    # Several words, as in `Bearer TOKEN`, are all part of the value.
    if len(pasted.split()) < 2 or len(pasted) > MAX_SECRET:
        return clean_secret(pasted)
    try:
        return fields.header_value(pasted)
    except ValueError:
        raise AuthctlError("bad_input", "the value must be one line of ASCII text") from None


def plan(profiles: Profiles, name: str, part: Part, key: str) -> str:
    """Make the checks of `set_value` that need no secret, and return the name as it is stored."""
    key, profile = clean_name(part, key), profiles.get(name)
    about = profiles.kind(profile).describe()
    if about.base_url is None or profile.unset:
        raise AuthctlError("bad_input", f"{name} goes to no API yet", "authctl status")
    if part == "headers" and key == about.header:
        raise AuthctlError("bad_input", f"{key} already carries the credential of {name}")
    if others := _without(profiles.records.gateways.get(name), part, key):
        # A new value must not approve the others.
        origin = {"base_url": about.origins["base_url"]}
        check_origins(name, origin, others["origins"], "the gateway's secret")
    return key


async def set_value(profiles: Profiles, name: str, part: Part, key: str, pasted: Secret) -> str:
    """Store a value, and return the origin that it is bound to."""
    async with profiles.editing(name, may_destroy=True) as edit:
        key, gateways = plan(profiles, name, part, key), profiles.records.gateways
        origins = profiles.kind(profiles.get(name)).describe().origins
        record = (gateways.get(name) or GatewaySecrets(origins=origins)) | {"origins": origins}
        record[part] = {**record.get(part, {}), key: Secret(clean_value(pasted.reveal()))}
        edit.put(gateways, {name: record})
        edit.settings |= dict.fromkeys(_spellings(profiles, name, part, key), STORED)
    log.info("%s: stored a gateway secret", name)
    return origins["base_url"]


async def unset(profiles: Profiles, name: str, part: Part, key: str, *, agreed: bool) -> None:
    gateways, key = profiles.records.gateways, clean_name(part, key)
    async with profiles.editing(name, may_destroy=agreed) as edit:
        record = gateways.get(name)
        marked = getattr(profiles.get(name), part).get(key) == STORED
        if not marked and not (record and key in record.get(part, {})):
            raise AuthctlError("missing", f"{name} has no stored {PARTS[part]} {key}")
        places = _spellings(profiles, name, part, key) if marked else []
        edit.put(gateways, {name: _without(record, part, key)})
        edit.settings |= dict.fromkeys(places)


def _without(record: GatewaySecrets | None, part: Part, key: str) -> GatewaySecrets | None:
    """Return the record without `key`, or None if no secret is left."""
    if record is None:
        return None
    rest = record.copy()
    rest[part] = {other: value for other, value in record.get(part, {}).items() if other != key}
    return rest if any(rest.get(each) for each in PARTS) else None


def _spellings(profiles: Profiles, name: str, part: Part, key: str) -> list[tuple[str, ...]]:
    """Where `key` is in the config, or would be. A header may be written there in any case."""
    table = profiles.config.spelled().get("profiles", {}).get(name, {}).get(part, {})
    found = [each for each in table if part == "headers" and each.strip().lower() == key]
    return [("profiles", name, part, each) for each in found or [key]]
