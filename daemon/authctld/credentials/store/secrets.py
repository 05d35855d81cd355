"""Give the secrets in a record their type as it is read, and take it off as they leave."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from authctld.base.secret import Secret

_FIELDS = ("secret", "identity", "access_token", "refresh_token", "id_token", "client_secret")
_TABLES = ("headers", "params")  # a gateway's, in which every value is secret


def typed(record: Any, key: str = "", parent: str = "") -> Any:
    """Return a record that was read as JSON, with each secret in it as a `Secret`."""
    if isinstance(record, dict):
        return {name: typed(value, name, key) for name, value in record.items()}
    if isinstance(record, list):
        return [typed(value) for value in record]
    is_secret = isinstance(record, str) and record and (key in _FIELDS or parent in _TABLES)
    return Secret(record) if is_secret else record


def typed_sections(content: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    return {name: {key: typed(r) for key, r in each.items()} for name, each in content.items()}


def plain(value: Any) -> Any:
    """Return `value` with each `Secret` in it as text. To send it anywhere, use the gate."""
    if isinstance(value, Secret):
        return value.reveal()
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


def secrets_in(value: Any) -> Iterator[Secret]:
    if isinstance(value, Secret):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from secrets_in(each)


def digest(value: Any) -> str:
    """Return a hash of JSON-like data, which may hold secrets."""
    return Secret(json.dumps(value, sort_keys=True, default=Secret.fingerprint)).fingerprint()
