"""The bill's first format, in which each machine kept its own sums for all its profiles.

machines/ID      a machine's name, this month's rows, and a list of its earlier months
months/ID-MONTH  an earlier month's rows

What a machine that is gone wrote there still counts. One that is upgraded sends its shared
profiles' books anew, and empties its old entries.
"""

import re
from collections.abc import Mapping
from typing import Any

from authctl.errors import AuthctlError
from authctld.base.vault_data import checking
from authctld.config import fields
from authctld.usage.bill import rows
from authctld.usage.bill.rows import Rows
from authctld.usage.bill.shared import Seen, SharedBill, Vault, View
from authctld.usage.database import Tally

_COLUMNS = ("day", "tool", "profile", "model", "project", *Tally._fields[:14])


async def read(vault: Vault, machine: str, span: tuple[str, str]) -> tuple[Rows, Seen]:
    head = await vault.read(f"machines/{machine}")
    with checking(data := head.data or {}, "its usage"):
        name, found = fields.name(data["name"]), list(data["rows"])
        for month in data["months"]:
            if re.fullmatch(r"\d{4}-\d\d", month) and span[0][:7] <= month <= span[1][:7]:
                earlier = (await vault.read(f"months/{machine}-{month}")).data or {}
                with checking(earlier, "its usage"):
                    found += earlier["rows"]
        seen = {name: (head.now - head.age, False)} if data["rows"] or data["months"] else {}
        return rows.decode({"columns": _COLUMNS, "rows": found}, machine=name), seen


def inherited(identity: Mapping[str, Any], profile: str, books: Rows) -> Rows:
    """Return the part of the books that was published under an earlier id, and stays there."""
    if not (last := identity["inherited"]):
        return {}
    table = {"columns": _COLUMNS, "rows": [row for row in last if row[2] == profile]}
    return {key: tally for key, tally in books.items() if key[0] < last[0][0]} | rows.decode(table)


async def withdraw_spending(machine: str, bill: SharedBill, view: View) -> None:
    if view.total.machines.pop(machine, None) and not await bill.replace(view.total, view.stored):
        raise _contested()


async def withdraw_rows(machine: str, vault: Vault) -> None:
    head = await vault.read(path := f"machines/{machine}")
    if head.data:
        with checking(head.data, "this machine's usage"):
            paths = [f"months/{machine}-{month}" for month in head.data["months"]]
        empty = {**head.data, "rows": [], "months": {}}
        for each in (*paths, path):
            if not await vault.write(each, empty, (await vault.read(each)).version):
                raise _contested()


def _contested() -> AuthctlError:
    return AuthctlError("vault", "this machine's earlier usage has not been moved yet")
