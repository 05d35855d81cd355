"""A project's folder, and shell scripts that run there in a sandbox."""

import os
import subprocess

# Before a command, this makes root an ordinary user with the same files, and anyone else root.
_ID = 0 if os.geteuid() else 1000
OTHER_USER = ("unshare", f"--map-user={_ID}", f"--map-group={_ID}")


def git(folder, *words):
    command = ["git", "-C", folder, *words]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def repository(home, name="project"):
    home.write(".gitconfig", '[user]\nname = "A \\"Test\\" User"\nemail = user@example.com\n')
    folder = home.write(f"{name}/README", "first\n").parent
    home.may_hold_secrets.add(folder)
    git(folder, "init", "-qb", "main")
    git(folder, "add", "-A")
    git(folder, "commit", "-qm", "First")
    return folder


def sandboxed(home, folder, script, *flags, **options):
    return home.run("run", "--sandbox", *flags, "--", "sh", "-ec", script, cwd=folder, **options)
