"""One run's sandbox, from its options to its report. This is all that `run` needs of it."""

import os
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from authctl.common.messages.tools import ToolSettings
from authctl.errors import AuthctlError
from authctl.run.settings import config_text
from authctl.sandbox import bubblewrap, policy, variables
from authctl.sandbox.network import Network


class Options(NamedTuple):
    command: Sequence[str]
    name: str
    allow: Sequence[str] = ()
    allow_read: Sequence[str] = ()
    env: Sequence[str] = ()
    allow_host: Sequence[str] = ()
    allow_port: Sequence[int] = ()
    publish: Sequence[int] = ()
    no_network: bool = False
    clone: bool = False
    fresh_home: bool = False


class Session:
    """Plans the sandbox, which then exists inside a `with` block."""

    def __init__(self, options: Options, config: ToolSettings, warn: Callable[[str], None]) -> None:
        bubblewrap.check_system()
        if options.clone:
            raise AuthctlError("sandbox", "this version cannot do --clone")
        in_config = re.findall(r"\$\{(\w+)", config_text())
        self.variables = variables.inherited(os.environ, options.env, in_config, warn)
        trusted = [*config["trusted_paths"], *config["program_folders"]]
        files = (config["profile_files"], config["command_files"], trusted)
        plan = policy.plan(
            policy.Request(options.command, options.allow, options.allow_read, *files)
        )
        bubblewrap.find(plan.view)
        flags = (options.allow_host, options.allow_port, options.publish, options.no_network)
        self.network = Network(*flags)
        self._started = bubblewrap.started(plan, options.name, self.network, warn)

    def __enter__(self) -> bubblewrap.Sandbox:
        return self._started.__enter__()

    def __exit__(self, *_: object) -> None:
        self._started.__exit__(None, None, None)
