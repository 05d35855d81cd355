"""`accept`: apply the settings files that a sandboxed tool changed, or take a clone's branch."""

import contextlib
import difflib
import os
import shutil
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence

from authctl.cli.command import YES, UsageError, command, flag, option
from authctl.cli.terminal import confirm, interactive, say
from authctl.common import places
from authctl.common.text import printable
from authctl.errors import AuthctlError
from authctl.run.child import heed_signals, in_foreground
from authctl.sandbox import git, held, nofollow, secrets
from authctl.sandbox.nofollow import File
from authctl.sandbox.take import take

_EXAMPLES = """\
authctl accept                        review each change that is held for this project
authctl accept --yes .vscode          apply those in one folder
authctl accept --discard .git/config  drop one
authctl accept --branch authctl/1f3a  merge a clone's work, as `run --clone` says"""
_KINDS = {nofollow.PLAIN: "file", nofollow.PROGRAM: "program", nofollow.LINK: "link"}


@command(
    "accept",
    _EXAMPLES,
    option("path PATH", "only this file or folder (default: the whole project)", nargs="?"),
    flag("--discard", "drop the changes instead"),
    YES,
    option("--branch B", "take this branch of a clone's instead, in the repository at PATH"),
    option("--base COMMIT", "with --branch: the commit at which the run began"),
)
def _accept(args: Namespace) -> int:
    if args.branch and not args.discard:
        folder = os.path.realpath(args.path or ".")
        own = git.Git(shutil.which("git"), git.top_of(folder) or folder)
        return 0 if take(own, args.branch, args.base, say) else 1
    if args.branch or args.base:
        raise UsageError("--base needs --branch, and `git branch -D` is what discards a branch")
    if args.path:
        folder, name = os.path.split(os.path.abspath(args.path))
        folders = [os.path.join(os.path.realpath(folder), name), os.path.realpath(args.path)]
    else:
        top = git.top_of(os.getcwd()) or os.getcwd()
        folders = [top, git.shared_folder(top) or top]
    if not (changes := held.under(*folders)):
        say(f"Nothing is held for {folders[0]}.")
    elif not (args.yes or interactive()):
        for change in changes:
            _show(change)
        raise AuthctlError("cancelled", "nothing was changed. To agree, pass --yes")
    return 0 if review(changes, ask=not args.yes, discard=args.discard) else 1


def after_run(news: Mapping[str, list[str]]) -> None:
    """Say where a sandbox's work is, and at a terminal, offer what it has left held."""
    for text in news.get("branch", ()):
        with contextlib.suppress(OSError):  # the terminal may be gone
            say(f"authctl: {text}")
    if "held" in news and interactive() and in_foreground() and not places.is_standalone():
        try:  # however the review ends, `run` has the tool's status
            heed_signals()
            if confirm("Review them now?"):
                review(held.under(*news["held"]))
        except KeyboardInterrupt:
            say()
        except AuthctlError as error:
            say(f"authctl: {error}")


def review(changes: Sequence[held.Change], *, ask: bool = True, discard: bool = False) -> bool:
    """Show each change, and apply or discard it. Returns False if one conflicts."""
    is_clean = True
    for change in changes:
        if not (merged := _show(change)) and not discard:
            is_clean = False
            continue
        if ask and not confirm(f"{'Discard' if discard else 'Apply'} this change?"):
            continue
        if discard or not merged:
            held.drop(change.path)
        else:
            merged.apply()
        say(f"{'Discarded the change to' if discard else 'Applied'} {change.path}")
    return is_clean


def _show(change: held.Change) -> held.Change | None:
    """Show what applying it would do, and return that. For a conflict, return None."""
    try:
        change, conflict = change.merged(git.Git(shutil.which("git"), "/")), ""
    except AuthctlError as error:
        conflict = error.message
    for line in _difference(change):
        print(printable(line.expandtabs(4)), flush=True)  # the tool wrote it
    if conflict:
        say(f"authctl: {conflict}")
    return None if conflict else change


def _difference(change: held.Change) -> Iterator[str]:
    def lines(file: File | None) -> list[str]:
        return file.content.decode(errors="backslashreplace").split("\n") if file else []

    old, new = change.base, change.file
    if old:
        old = old._replace(content=secrets.shown(change.path, old.content))
    if new and (whole := change.whole()) and whole != new:
        asked, kept = (secrets.shown(change.path, each.content) for each in (new, whole))
        new = whole._replace(content=kept)
        if secrets.as_json(asked) != secrets.as_json(kept):
            yield f"{change.path} keeps an entry that the tool removed, since it holds your secret."
    if new and change.is_unseen:
        note = f"It may hold your secrets. Read it in {held.record_of(change.path)}"
        new = new._replace(content=os.fsencode(note))
    yield f"--- {change.path} ({_KINDS[old.mode] if old else 'absent'})"
    yield f"+++ {change.path} ({_KINDS[new.mode] if new else 'deleted'})"
    yield from list(difflib.unified_diff(lines(old), lines(new), lineterm=""))[2:]
