import json

import pytest

from authctl.cli.commands.models import fetch_models
from authctl.errors import AuthctlError
from authctl.standin import Reply
from harness.traffic import HAIKU


def test_models_have_aliases_capabilities_and_prices(home, standin):
    home.add_key(standin, default_model="fast")
    home.configure("aliases", "fast", HAIKU)
    standin.models.append({"id": "odd\x1b[2J", "capabilities": None, "lifecycle": "deprecated"})

    done = home.run("models")
    rows = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert rows[2] == f"{HAIKU} * fast 200k $1.00 $5.00 images pdf thinking json"
    assert rows[4] == r"odd\x1b[2J (deprecated) unknown unknown"

    listing = json.loads(home.run("models", "--json").stdout)
    assert (listing["profile"], listing["default_model"]) == ("work", HAIKU)
    assert listing["prices_date"] in done.stderr
    assert listing["models"][0]["price"] == {
        "input": 5,
        "output": 25,
        "cache_read": 0.5,
        "cache_write_5m": 6.25,
        "cache_write_1h": 10,
    }


def test_every_page_is_read_and_failures_name_their_cause(home, standin):
    key = home.add_key(standin)
    standin.models[:] = [{"id": f"model-{n}"} for n in range(1200)]
    listed = fetch_models("work")["models"]
    assert [model["id"] for model in listed] == [f"model-{n}" for n in range(1200)]
    standin.models.clear()
    assert fetch_models("work")["models"] == []

    standin.script("/v1/models", Reply(200, b"<html>"), Reply(404, b"<html>"))
    standin.revoke_key(key)
    for cause in ("not the Anthropic API's", "answered 404", "refused this key"):
        with pytest.raises(AuthctlError, match=cause) as failure:
            fetch_models("work")
    assert str(failure.value).count("Run: authctl") == 1
