"""Give a tool its grant, and take from it every secret that the daemon holds."""

from collections.abc import Collection, Iterator, Mapping

from authctl.common import shell, wire
from authctl.common.messages.grants import Leased, grant_screen
from authctl.connection import call
from authctl.run import environment
from authctl.run.environment import HEADERS


def grant_variables(held: Leased, url: str, *, openai: bool, any_path: bool) -> dict[str, str]:
    token = held["token"]
    ours = environment.for_grant(token, url, openai=openai)
    ours |= {shell.GRANT: token, shell.GRANT_URL: url, shell.GRANT_PROFILE: held["profile"]}
    if any_path:
        ours |= {name: v.format(token=token, url=url) for name, v in held["variables"].items()}
    return ours


def missed(offered: Mapping[str, str], given: Collection[str]) -> list[str]:
    """Return the variables that a tool does not get, apart from those that its grant replaces."""
    return sorted(
        name
        for name, value in offered.items()
        if value and name not in given
        if not environment.is_replaced(name) and shell.GRANT_PREFIX not in value
    )


def screened(variables: Mapping[str, str], spared: Collection[str] = ()) -> dict[str, str]:
    """Return the variables that hold no secret. Of the custom headers, only such lines go."""
    parts = [(name, value) for name, value in variables.items() if name != HEADERS]
    parts += [(HEADERS, line) for line in variables.get(HEADERS, "").splitlines()]
    texts = {str(i): part for i, (name, part) in enumerate(parts) if name not in spared}
    found = {key for batch in _batches(texts) for key in call(grant_screen, texts=batch)["keys"]}
    kept = [pair for index, pair in enumerate(parts) if str(index) not in found]
    lines = [part for name, part in kept if name == HEADERS]
    return dict(kept) | ({HEADERS: "\n".join(lines)} if lines else {})


def _batches(texts: Mapping[str, str]) -> Iterator[dict[str, str]]:
    batch: dict[str, str] = {}
    size = 0
    for key, text in texts.items():
        data = text.encode(errors="replace")  # a variable need not be UTF-8
        if batch and size + len(data) > wire.MAX_FRAME // 2:
            yield batch
            batch, size = {}, 0
        batch[key] = data.decode()
        size += len(data) + 16
    yield batch
