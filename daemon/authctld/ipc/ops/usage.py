"""Operations behind `usage`, `models` and `ask`."""

import datetime
from collections.abc import Sequence
from typing import Unpack

from authctl.common.messages import usage as messages
from authctl.errors import AuthctlError
from authctld.api import models
from authctld.ipc.operations import handles
from authctld.ipc.request import Request
from authctld.usage import pages, policy
from authctld.usage.database import ALL_TIME, Tally, UsageKey


def _day(text: str, today: str) -> datetime.date:
    if text in ("today", "yesterday"):
        return datetime.date.fromisoformat(today) - datetime.timedelta(text == "yesterday")
    return datetime.date.fromisoformat(text)


def _span(request: Request, query: messages.UsageQuery) -> tuple[str, str]:
    """The first and the last day. Today is the daemon's, since it dates the requests."""
    today = request.parts.admission.today()
    try:
        last = _day(query.get("until") or "today", today)
        if since := query.get("since"):
            return _day(since, today).isoformat(), last.isoformat()
    except ValueError:
        raise AuthctlError("bad_request", "a day must be written as YYYY-MM-DD") from None
    first = last.toordinal() - max(query.get("days") or 1, 1) + 1
    return datetime.date.fromordinal(max(first, 1)).isoformat(), last.isoformat()


@handles(messages.usage_report)
async def report(
    request: Request,
    *,
    after: Sequence[str] = (),
    cursor: int | None = None,
    **query: Unpack[messages.UsageQuery],
) -> messages.UsagePage:
    """Return one page. Its `next` and `cursor` are the `after` and `cursor` of the following."""
    ledger, by = request.parts.admission.ledger, list(query.get("by", ()))
    since, until = span = _span(request, query)
    if since == ALL_TIME[0] and not query.get("until"):
        span = ALL_TIME  # a wrong clock, or another machine's time zone, dates usage ahead
    only = {name: str(value) for name in UsageKey._fields if (value := query.get(name))}
    if "model" in only:
        only["model"] = request.parts.config.current.aliases.get(only["model"], only["model"])
    if query.get("all_machines"):
        sums = await request.parts.bill.everyone(span, again=bool(after))
        page = pages.fill(iter(sums.report(by, only, after, pages.MAX_ROWS)))
        days, machines = sums.report(["day"], {}, [until], pages.MAX_ROWS), sums.machines
    else:
        page = await request.parts.admission.pages.page(by, span, only, after, cursor)
        machines = None
        days = [] if after else await ledger.report(["day"], (until, span[1]), {}, None, -1)
    return {
        "since": since,
        "until": days[-1][0] if days else until,
        "columns": [*by, *Tally._fields],
        "rows": page.rows,
        "next": page.rows[-1][: len(by)] if page.is_full else None,
        "cursor": page.cursor,
        "warning": str(ledger.problem) if ledger.problem else None,
        "machines": machines,
    }


@handles(messages.usage_model)
async def model(request: Request, *, name: str, asked: str) -> messages.ResolvedModel:
    """What the proxy would send for the model `asked`. Null if that leaves none."""
    found = request.parts.admission.policy.model(asked, request.credentials.profile(name))
    return {"model": None if found in policy.ASKS_FOR_DEFAULT else found}


@handles(messages.usage_models)
async def describe_models(
    request: Request, *, name: str, ids: Sequence[str] = ()
) -> messages.Models:
    """What the config and the price list say about a profile, and about each of `ids`."""
    config, table = request.parts.config.current, request.parts.admission.models
    default = request.parts.admission.policy.default_model(request.credentials.profile(name))

    def describe(name: str) -> messages.ModelFacts:
        price, spellings = table.price(name), (name, table.plain(name))
        return {
            "aliases": [alias for alias, model in config.aliases.items() if model in spellings],
            "default": default in spellings,
            "price": price.usual._asdict() if price else None,
        }

    known = [describe(models.as_id(name) or "") for name in ids]
    return {"default_model": default, "prices_date": models.table_date(), "models": known}
