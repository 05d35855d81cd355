"""Put the parts together under one nursery, and take them down in order."""

import os
import signal
import socket
from pathlib import Path

import trio

from authctl import __version__
from authctl.common import places
from authctl.common.messages.daemon import STOP_WAIT
from authctld.activity.log import ActivityLog
from authctld.base.handover import handover
from authctld.base.listener import SocketFile
from authctld.base.log import log
from authctld.base.tasks import Bell
from authctld.base.watch import Watcher
from authctld.config.file import ConfigFile
from authctld.credentials import CONFIG_KEYS, Credentials
from authctld.ipc import server
from authctld.ipc.request import Parts
from authctld.process import presence
from authctld.process.alerts import Alerts
from authctld.process.service_manager import Heartbeat
from authctld.process.startup import Lock
from authctld.proxy.service import Proxy
from authctld.usage.admission import Admission

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


def read_config() -> ConfigFile:
    return ConfigFile(Path(places.config_file()), CONFIG_KEYS)


async def run(control: SocketFile, locks: list[Lock], ports: list[socket.socket]) -> None:
    heartbeat, stopping, watcher = Heartbeat(), trio.Event(), Watcher()
    config, folder = read_config(), Path(places.state_dir())
    watcher.watch([config.path], config.reload)
    activity = ActivityLog(config, folder)

    async def stay_reachable(proxy: Proxy) -> None:
        await presence.keep(control, locks, proxy.socket_path, watcher)
        stopping.set()

    # Held to the end, so that a second signal cannot cut a refresh short.
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)  # until trio listens, or one is lost
    for number in _STOP_SIGNALS:
        signal.signal(number, _cancel_restart)  # as it closes, trio raises the unread ones again
    with trio.open_signal_receiver(*_STOP_SIGNALS) as signals:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)

        async def stop_on_signal(proxy: Proxy) -> None:
            await anext(signals)
            handover.leaving = False
            async with trio.open_nursery() as draining:
                draining.start_soon(hurry_on_signal, proxy)
                heartbeat.stopping()
                await proxy.server.drain(STOP_WAIT, stopping=True)
                stopping.set()

        async def hurry_on_signal(proxy: Proxy) -> None:
            await anext(signals)
            await proxy.server.drain(0, stopping=True)

        store = await Credentials.open_store(config, folder, handover.key)
        handover.key = None
        try:
            async with trio.open_nursery() as nursery:
                news = Bell()
                credentials = Credentials(config, store, activity, watcher, nursery, news.ring)
                admission = Admission(config, credentials.clock, folder)
                proxy = Proxy(credentials, admission, activity, nursery, inherited=ports)
                alerts = Alerts(credentials, news, folder, nursery)
                parts = Parts(
                    config, credentials, admission, activity, proxy, nursery, control.path, stopping
                )
                admission.on_finished.append(activity.request_ended)
                admission.on_budget.append(alerts.budget_crossed)
                config.events.subscribe(lambda _: _share_if_needed(parts))
                _share_if_needed(parts)
                for part in (activity, admission, proxy, store, config, watcher, alerts, heartbeat):
                    nursery.start_soon(part.run)
                nursery.start_soon(stop_on_signal, proxy)
                nursery.start_soon(stay_reachable, proxy)
                nursery.start_soon(server.serve, control.sock, parts, watcher)
                log.info("authctld %s started, pid %d", __version__, os.getpid())
                await stopping.wait()
                heartbeat.stopping()
                nursery.cancel_scope.cancel()  # refreshes are shielded, and finish first
        finally:
            await store.flush()
            await activity.save()
        log.info("stopped")


def _cancel_restart(*_: object) -> None:
    handover.leaving = False


def _share_if_needed(parts: Parts) -> None:
    if parts.credentials.needs_sharing():
        parts.bill  # noqa: B018 (it starts when first asked for, and so does sharing)
