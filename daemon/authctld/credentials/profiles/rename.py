"""Give a profile another name, with its secrets and all that refers to it."""

from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from authctl.errors import AuthctlError
from authctld.config import fields
from authctld.config.schema import BUILT_IN
from authctld.credentials.kinds.table import CONFIG_KEYS
from authctld.credentials.profiles import Profiles, edits


async def rename(
    profiles: Profiles, old: str, new: str, move_users: Callable[[], Awaitable[None]]
) -> None:
    """Both names exist while `move_users` runs, so that no live tool loses its profile."""
    from authctld.config.edit import Renamed  # tomlkit is slow to load

    edits.check_new_name(new)
    own, choices = profiles.records.by_profile, profiles.records.choices
    async with profiles.editing(old, new) as edit:
        tables = profiles.config.spelled()
        profiles.get(old)
        if old in BUILT_IN:
            raise AuthctlError("bad_input", f"{old} is built in, and keeps its name")
        profiles.check_not_shared(old)
        if new in profiles.all or any(section.get(new) for section in own):
            raise AuthctlError("exists", f"there is a profile {new} already; pick another name")
        table = tables["profiles"][old]
        edit.settings |= {("profiles", new): Renamed(table, old), ("profiles", old): table}
        if profiles.levels.loosened(old):  # a new name must not stand in for `trust`
            edit.settings["profiles", new, "reveal"] = profiles.levels.level(old)
        edit.settings |= _references(profiles, tables, (), old, new)
        for section in own:
            edit.put(section, {old: None, new: section.get(old)})
        edit.put(choices, {k: new for k, v in choices.all().items() if v == old})
        await edit.commit()
        await move_users()
        edit.settings["profiles", old] = None


def _references(
    profiles: Profiles, value: Any, path: tuple[str, ...], old: str, new: str
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the change to each key of the config that names the profile `old`."""
    match path:
        case _ if isinstance(value, dict):
            for key, item in value.items():
                yield from _references(profiles, item, (*path, key), old, new)
        case ("profiles", _, "fallback") if old in value:
            yield path, [new if each == old else each for each in value]
        case ("profiles", name, key) if value == old:
            if CONFIG_KEYS[profiles.get(name).kind].fields.get(key) is fields.other_profile:
                yield path, new
        case ("default_profile",) | ("folders", _) | ("tools" | "projects", *_, "profile"):
            if value == old:
                yield path, new
