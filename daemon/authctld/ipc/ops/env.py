"""The grants that `authctl env` gives to shells.

Every shell that asks alike gets the same grant. The store keeps only a token's hash, so these
tokens are in a note of their own, which also lets a shell start while the store is locked.
"""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import Unpack, cast

import trio

from authctl.common import places
from authctl.common.messages import Selection
from authctl.common.messages import public_grant as messages
from authctl.common.messages.grants import NewGrant
from authctl.errors import AuthctlError
from authctld.activity.log import Entry
from authctld.base.notes import Note
from authctld.base.peer import describe
from authctld.grants.grant import Grant, digest
from authctld.ipc.operations import handles
from authctld.ipc.ops.grant import draft
from authctld.ipc.request import Request

_TERMS = {"name": "env", "any_path": True}
_MAX_ENDED = 64  # tokens that old shells may still show us
_one_at_a_time = trio.Lock()  # a terminal restores all its tabs at once


@handles(messages.env_grant, "refusal", action="env")
async def env(request: Request, **selection: Unpack[Selection]) -> messages.ShellGrant:
    async with _one_at_a_time:
        note = Note(Path(places.state_dir(), "env-grants.json"))
        note.check_format()
        proxy, known = request.parts.proxy, note.get("tokens", dict[str, str])  # and their purposes
        if (shown := selection.get("grant")) in known:
            selection["grant"] = shown = None  # an earlier `env` must not decide for this one
        grant, choice = await draft(request, cast(NewGrant, {**selection, **_TERMS}))
        outer = choice.outer
        if outer and shown and choice.why == "grant" and outer.key == digest(shown.encode()):
            return {"token": shown, "port": None, "warning": None}
        # What a start-up file found must not outrank a later `use`, or another folder's binding.
        grant = replace(grant, encloses=choice.why in ("requested", "grant"))
        if outer and not outer.standing:  # it spends that run's budget, and ends with the run
            run = describe(proxy.grants.leases.holder(outer.key) or 0)
            grant = replace(grant, standing=False, outer=outer.key, inherits=choice.why == "grant")
            grant = replace(grant, owner=(run.pid or 0, run.started or 0))
        with proxy.holding_port():
            token, warning = _reusable(request, known, grant)
            if token is None:
                token = await _make(request, grant)
                live = proxy.grants.all()
                ended = [each for each in known if digest(each.encode()) not in live]
                kept = {k: v for k, v in known.items() if k not in ended[:-_MAX_ENDED]}
                note.write({"tokens": kept | {token: _purpose(grant)}})
        return {"token": token, "port": proxy.port.number, "warning": warning}


def _purpose(grant: Grant) -> str:
    return f"{grant.profile} {grant.encloses} {grant.outer} {grant.account or ''}".rstrip()


def _reusable(
    request: Request, known: dict[str, str], wanted: Grant
) -> tuple[str | None, str | None]:
    """Return a token that serves the same purpose, and why it does not work yet."""
    for token, purpose in reversed(known.items()):
        try:
            # Not the noted purpose, since the grant may have been moved to another profile.
            if _purpose(request.parts.proxy.grants.check(token.encode())) == _purpose(wanted):
                return token, None
        except AuthctlError as error:
            if error.code == "locked" and purpose == _purpose(wanted):
                return token, str(error)
    return None, None


async def _make(request: Request, grant: Grant) -> str:
    grants = request.parts.proxy.grants
    if not grant.standing:
        return (await grants.lease(grant, request.peer.process))[0]
    stem = f"{'env' if grant.encloses else 'shell'}-{grant.profile}"[:56]
    others = {each.terms.tool: each for each in grants.all().values() if each.standing}
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    name = next(each for each in names if each not in others or grants.problem(others[each]))
    # It gets the limits that the user gave the one before it.
    terms = replace(others.get(name, others.get(stem, grant)).terms, id=grant.terms.id, tool=name)
    token = await grants.create(replace(grant, terms=terms))
    entry = Entry("change", grant.profile, request.peer.process, "env", grant.id, name)
    request.parts.log.add(entry)
    return token
