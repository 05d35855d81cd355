"""`models`: the API's list, with the user's aliases and the prices."""

from argparse import Namespace

from authctl.cli.command import JSON, PROFILE, command
from authctl.cli.table import Cell, console, table
from authctl.cli.terminal import print_json, say, warn
from authctl.common import amounts
from authctl.common.messages.usage import usage_models
from authctl.connection import call
from authctl.run.api import Json, connected, supports

_SHOWN = {
    "image_input": "images",
    "pdf_input": "pdf",
    "thinking": "thinking",
    "effort": "effort",
    "structured_outputs": "json",
}
_BATCH = 500  # ids in one frame


def fetch_models(profile: str | None) -> Json:
    """Return what `--json` prints: the API's entries gain `aliases`, `default` and `price`."""
    with connected("models", profile, warn) as api:
        models = api.models()
    for start in range(0, len(models) or 1, _BATCH):
        batch = models[start : start + _BATCH]
        known = call(usage_models, name=api.profile, ids=[model["id"] for model in batch])
        for model, ours in zip(batch, known["models"], strict=True):
            model.update(ours)
    return {
        "profile": api.profile,
        "default_model": known["default_model"],
        "prices_date": known["prices_date"],
        "models": models,
    }


@command("models", "authctl models\nauthctl models -p work --json", PROFILE, JSON)
def _run(args: Namespace) -> None:
    listing = fetch_models(args.profile)
    if args.json:
        print_json(listing)
    elif models := listing["models"]:
        heads = ("MODEL", "ALIASES", "CONTEXT", "INPUT", "OUTPUT", "CAN DO")
        console().print(table(heads, [_row(model) for model in models], right=heads[2:5]))
        default = "* is the default. " if any(model["default"] for model in models) else ""
        say(f"{default}Prices are for a million tokens, as of {listing['prices_date']}.")
    else:
        say(f"The API lists no model for {listing['profile']}.")


def _row(model: Json) -> list[Cell]:
    context, price = model.get("max_input_tokens"), model["price"]
    name = model["id"] + (" *" if model["default"] else "")
    if model.get("lifecycle") in ("deprecated", "retired"):
        name += f" ({model['lifecycle']})"
    return [
        (name, "bold" if model["default"] else ""),
        ", ".join(model["aliases"]),
        amounts.count(context) if type(context) is int else "",
        *(amounts.dollars(price[side]) if price else "unknown" for side in ("input", "output")),
        " ".join(word for key, word in _SHOWN.items() if supports(model, key)),
    ]
