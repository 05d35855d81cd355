"""The flags that limit a grant, shared by `run` and `grant create`."""

from argparse import Namespace

from authctl.cli import times
from authctl.cli.command import UsageError, flag, number, option, several
from authctl.common.messages.grants import Limits

dollars = number(
    lambda text: float(text.strip().removeprefix("$")), 0.0, 1e12, "dollars, such as 5 or 0.50"
)
_percent = number(
    lambda text: float(text.strip().removesuffix("%")), 1.0, 100.0, "from 1 to 100 percent"
)
_rate = number(float, 1e-9, 1e12, "a number of requests a minute, above 0")
_STOP_AT = "stop when a subscription has used this much of its 5-hour or weekly limit"
_RETENTIONS = ("none", "short", "long", "5m", "1h")
LIMITS = several(
    option("--budget USD", "stop at this estimated cost", type=dollars),
    option("--per", "what the budget covers (default: total)", choices=("total", "day", "month")),
    option("--stop-at PERCENT", _STOP_AT, type=_percent),
    option("--expires WHEN", "such as 8h, 7d or 18:00", type=times.ahead),
    option("--model M", "allow only this model, alias or pattern; repeatable", action="append"),
    option("--rate N", "requests a minute", type=_rate),
    option("--cache-retention", "how long to cache prompts", choices=_RETENTIONS),
    flag("--any-path", "open more than messages, token counting and models"),
)


def limits(args: Namespace, *, is_new: bool = True) -> Limits:
    """Return the flags as the fields of the socket's request."""
    if is_new and args.per and args.budget is None:
        raise UsageError("--per needs --budget")
    return {
        "budget": args.budget,
        "period": args.per,
        "stop_at": args.stop_at,
        "lifetime": args.expires,
        "models": args.model,
        "rate": args.rate,
        "cache_retention": args.cache_retention,
        "any_path": args.any_path,
    }
