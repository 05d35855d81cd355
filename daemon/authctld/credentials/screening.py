"""Find the texts that hold a secret of ours, so that `run` can keep them from a tool."""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from authctld.base.secret import Secret
from authctld.credentials.broker import Broker
from authctld.credentials.profiles import Profiles
from authctld.credentials.signing import SECRET_NAME, spellings
from authctld.credentials.store.secrets import secrets_in

_SHORTEST = 8
_SHORTEST_INSIDE_A_WORD = 16  # a shorter one may be part of a path or a name by chance


async def holding_secrets(
    profiles: Profiles, broker: Broker, texts: Mapping[str, str]
) -> list[str]:
    """Return the keys of the texts in which any profile's secret appears, in any spelling."""
    await broker.status()  # waits until each profile has been loaded
    everything = "\0".join(texts.values()).encode(errors="replace")
    present = [each for each in spellings(_held(profiles, broker), _SHORTEST) if each in everything]
    if not present:
        return []
    edge = rb"(?<![\w./-])%b(?![\w./-])"
    forms = (
        (b"%b" if len(each) >= _SHORTEST_INSIDE_A_WORD else edge) % re.escape(each)
        for each in present
    )
    pattern = re.compile(b"|".join(forms))
    return [key for key, text in texts.items() if pattern.search(text.encode(errors="replace"))]


def _held(profiles: Profiles, broker: Broker) -> Iterator[str]:
    """Yield every secret but the password of the company's proxy, which the tool needs too."""
    records = profiles.records
    places: list[Any] = [profile.options for profile in profiles.all.values()]
    if not records.secrets.locked:
        sections = (records.secrets, records.gateways, records.exchanged, records.links)
        places += [section.all() for section in sections]
    places += [(each.secret, each.identity, each.aws_keys) for each in broker.held()]
    for secret in map(Secret.reveal, secrets_in(places)):
        yield secret
        if secret.startswith("{"):  # a cloud's identity, whose keys are also used one by one
            with contextlib.suppress(ValueError):
                yield from _named_secrets(json.loads(secret))
    for profile in profiles.all.values():
        yield from _named_secrets({**profile.headers, **profile.params})


def _named_secrets(table: Mapping[str, object]) -> Iterator[str]:
    for name, value in table.items():
        if isinstance(value, str) and SECRET_NAME.search(name) and "://" not in value:
            yield value
