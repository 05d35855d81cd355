"""Operations on the store's key, and on exports."""

import os
from collections.abc import Sequence
from pathlib import Path

from authctl.common.messages import store as messages
from authctl.errors import AuthctlError
from authctld.base.secret import Secret
from authctld.ipc.operations import handles
from authctld.ipc.request import Request, as_problem


@handles(messages.store_state)
async def state(request: Request) -> messages.StoreState:
    store = request.credentials.store
    return {
        **store.describe(),
        "problem": as_problem(store.problem) if store.problem else None,
        "unsaved": as_problem(store.unsaved) if store.unsaved else None,
        "needs_passphrase": store.needs_passphrase,
        "retired_holder": store.retired_holder(),
    }


@handles(messages.store_holders)
async def holders(request: Request) -> list[messages.KeyHolder]:
    return [
        {
            "kind": holder.kind,
            "available": (obstacle := await holder.obstacle()) is None,
            "reason": obstacle,
            "unattended": holder.unattended,
            "protects_against": holder.protects,
        }
        for holder in request.credentials.store.holders.values()
    ]


@handles(messages.store_move, "change")
async def move(
    request: Request, *, holder: str, passphrase: str | None = None
) -> messages.StoreState:
    store = request.credentials.store
    if holder not in store.holders:
        raise AuthctlError("bad_input", f"the key holders are: {', '.join(store.holders)}")
    await store.move(holder, _passphrase(passphrase))
    return await state(request)


@handles(messages.store_lock, "change")
async def lock(request: Request) -> None:
    await request.credentials.lock()
    await request.credentials.status()  # it waits until each has dropped what it had cached


@handles(messages.store_unlock, "change")
async def unlock(request: Request, *, passphrase: str | None = None) -> None:
    await request.credentials.store.unlock(_passphrase(passphrase))


@handles(messages.store_reset, "change")
async def reset(request: Request, *, passphrase: str | None = None) -> messages.Reset:
    return {"folder": str(await request.credentials.store.reset(_passphrase(passphrase)))}


@handles(messages.store_plan_export)
async def plan_export(
    request: Request, *, path: str, only: Sequence[str] = ()
) -> messages.Transfer:
    return request.credentials.plan_export(_path(path), only)


@handles(messages.store_export, "refusal")
async def export(
    request: Request,
    *,
    path: str,
    passphrase: str,
    only: Sequence[str] = (),
    moved: Sequence[str] = (),
) -> messages.Exported:
    """Write an archive. `moved` names the logins that the user has agreed to take away."""
    done = await request.credentials.export(
        _path(path), Secret(passphrase), only, moved, request.peer
    )
    return {**done, **await state(request)}


@handles(messages.store_plan_import)
async def plan_import(request: Request, *, path: str) -> None:
    """Make the checks that need no passphrase, so that nobody types one in vain."""
    await request.credentials.plan_import(_path(path))


@handles(messages.store_import, "change")
async def bring_in(
    request: Request, *, path: str, passphrase: str, replace: bool = False, yes: bool = False
) -> messages.Imported:
    done = await request.credentials.bring_in(
        _path(path), Secret(passphrase), agreed=yes, replace=replace
    )
    request.subjects = [(name, None, None) for name in done["profiles"]]
    return done


def _passphrase(text: str | None) -> Secret | None:
    return None if text is None else Secret(text)


def _path(path: str) -> Path:
    if not os.path.isabs(path) or "\0" in path:
        raise AuthctlError("bad_request", "the field path must be an absolute path")
    return Path(path)
