"""docs/config.md is the reference for the config."""

import re

from authctld.config import schema
from authctld.config.fields import Each, Table
from harness.isolation import ROOT


def keys_of(check):
    if isinstance(check, Each):
        yield from keys_of(check.value)
    elif isinstance(check, Table):
        for key, inner in check.fields.items():
            yield from (key, *keys_of(inner))


def test_it_lists_every_key():
    reference = (ROOT / "docs/config.md").read_text().partition("\n## Keys\n")[2]
    listed = set(re.findall(r"`\[?(\w+)[]`.]", reference))
    assert {*keys_of(Table(schema.TOP)), *schema.PROFILE} - listed == set()
