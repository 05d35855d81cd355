"""Take the secrets that the daemon holds out of a tool's variables, whatever their names."""

from collections.abc import Collection, Iterator, Mapping

from authctl.common import wire
from authctl.common.messages.grants import grant_screen
from authctl.connection import call
from authctl.run.environment import HEADERS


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
