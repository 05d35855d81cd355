"""The flags that limit a grant, shared by `run` and `grant create`."""

from argparse import ArgumentParser, Namespace

from authctl.cli import times
from authctl.cli.command import UsageError, number
from authctl.common.messages.grants import Limits

dollars = number(
    lambda text: float(text.strip().removeprefix("$")), 0.0, 1e12, "dollars, such as 5 or 0.50"
)
_percent = number(
    lambda text: float(text.strip().removesuffix("%")), 1.0, 100.0, "from 1 to 100 percent"
)
_rate = number(float, 1e-9, 1e12, "a number of requests a minute, above 0")


def add_limits(parser: ArgumentParser) -> None:
    parser.add_argument("--budget", metavar="USD", type=dollars, help="stop at this estimated cost")
    parser.add_argument(
        "--per", choices=("total", "day", "month"), help="what the budget covers (default: total)"
    )
    parser.add_argument(
        "--stop-at",
        metavar="PERCENT",
        type=_percent,
        help="stop when a subscription has used this much of its 5-hour or weekly limit",
    )
    parser.add_argument(
        "--expires", metavar="WHEN", type=times.ahead, help="such as 8h, 7d or 18:00"
    )
    parser.add_argument(
        "--model",
        action="append",
        metavar="M",
        help="allow only this model, alias or pattern; can be repeated",
    )
    parser.add_argument("--rate", metavar="N", type=_rate, help="requests a minute")
    parser.add_argument(
        "--cache-retention",
        choices=("none", "short", "long", "5m", "1h"),
        help="how long to cache prompts",
    )
    parser.add_argument(
        "--any-path", action="store_true", help="open more than messages, token counting and models"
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
