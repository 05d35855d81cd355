"""Say in words why a profile was chosen."""


def why(reason: str, folder: str | None, named_by: str | None = None) -> str:
    return {
        "requested": f"named by {named_by or 'AUTHCTL_PROFILE'}",
        "folder": f"bound to {folder}",
        "auto": "chosen automatically",
        "grant": "billed by this shell's grant",
    }.get(reason, reason)
