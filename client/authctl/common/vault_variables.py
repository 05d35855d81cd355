"""The variables by which a job names a vault, for a daemon that has no config of the user's."""

from collections.abc import Mapping

from authctl.errors import AuthctlError

TOKENS = ("VAULT_TOKEN", "BAO_TOKEN")
_KEYS = {
    "url": ("VAULT_ADDR", "BAO_ADDR"),
    "namespace": ("VAULT_NAMESPACE", "BAO_NAMESPACE"),
    "path": ("AUTHCTL_VAULT_PATH",),
    "mount": ("AUTHCTL_VAULT_MOUNT",),
    "machine": ("AUTHCTL_MACHINE",),
}


def first_of(names: tuple[str, ...], environment: Mapping[str, str]) -> str | None:
    return next(filter(None, (environment.get(name, "").strip() for name in names)), None)


def vault_table(environment: Mapping[str, str]) -> dict[str, str] | None:
    """Return the config's [vault] table, or None if AUTHCTL_VAULT_PATH is not set."""
    if not first_of(_KEYS["path"], environment):
        return None
    for names in (_KEYS["url"], TOKENS):
        if not first_of(names, environment):
            raise AuthctlError("bad_input", f"AUTHCTL_VAULT_PATH is set, but {names[0]} is not")
    found = {key: first_of(names, environment) for key, names in _KEYS.items()}
    return {"machine": "ci"} | {key: value for key, value in found.items() if value}
