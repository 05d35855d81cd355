"""A project's folder, and shell scripts that run there in a sandbox."""

import os
import re
import subprocess

from harness.home import AUTHCTL

# Before a command, this makes root an ordinary user with the same files, and anyone else root.
_ID = 0 if os.geteuid() else 1000
OTHER_USER = ("unshare", f"--map-user={_ID}", f"--map-group={_ID}")


def git(folder, *words):
    command = ["git", "-C", folder, *words]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def branches(project):
    return git(project, "branch", "--list", "--format=%(refname:short)", "authctl/*").split()


def repository(home, name="project"):
    home.write(".gitconfig", '[user]\nname = "A \\"Test\\" User"\nemail = user@example.com\n')
    folder = home.write(f"{name}/README", "first\n").parent
    home.may_hold_secrets.add(folder)
    git(folder, "init", "-qb", "main")
    git(folder, "add", "-A")
    git(folder, "commit", "-qm", "First")
    return folder


def sandboxed(home, folder, script, *flags, **options):
    flags = flags if "--clone" in flags else ("--sandbox", *flags)
    return home.run("run", *flags, "--", "sh", "-ec", script, cwd=folder, **options)


def commit(home, folder, files, message="Next"):
    for name, content in files.items():
        home.write(folder / name, content)
    git(folder, "add", "-A")
    git(folder, "commit", "-qm", message)


class Shell:
    """A shell under `authctl run` with these flags, which runs while the test acts as the host."""

    def __init__(self, home, folder, *flags, env=None):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = (*home.become, AUTHCTL, "run", *flags, "--", "sh")
        self.job = home.spawn(*command, cwd=folder, env=env, text=True, **pipes)
        self("true")

    def __call__(self, script):
        """Return what a script prints. It must succeed."""
        self.job.stdin.write(f"(set -e\n{script}\n) </dev/null 2>&1; printf '\\n@@%s\\n' $?\n")
        self.job.stdin.flush()
        output = ""
        while not (line := self.job.stdout.readline()).startswith("@@"):
            assert line, output + self.job.stderr.read()
            output += line
        assert line == "@@0\n", output
        return output.strip()

    def end(self):
        """Return what authctl said."""
        said = self.job.communicate()[1]
        assert self.job.returncode == 0, said
        return said


def held(home, folder):
    """Return the files that wait for `authctl accept`."""
    shown = home.run("accept", cwd=folder, code=None).stdout
    return {os.path.relpath(path, folder) for path in re.findall(r"(?m)^\+\+\+ (.*) \(", shown)}
