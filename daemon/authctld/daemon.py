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
    heartbeat = Heartbeat()
    stopping = trio.Event()
    watcher = Watcher()
    config = read_config()
    watcher.watch([config.path], config.reload)
    activity = ActivityLog(config, Path(places.state_dir()))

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

        store = await Credentials.open_store(config, Path(places.state_dir()), handover.key)
        handover.key = None
        try:
            async with trio.open_nursery() as nursery:
                news = Bell()
                credentials = Credentials(config, store, activity, watcher, nursery, news.ring)
                admission = Admission(config, credentials.clock, Path(places.state_dir()))
                proxy = Proxy(credentials, admission, activity, nursery, inherited=ports)
                parts = Parts(
                    config,
                    credentials,
                    admission,
                    activity,
                    proxy,
                    nursery,
                    control.path,
                    stopping.set,
                )
                admission.on_finished.append(activity.request_ended)
                nursery.start_soon(activity.run)
                config.events.subscribe(lambda _: _share_if_needed(parts))
                _share_if_needed(parts)
                nursery.start_soon(admission.run)
                nursery.start_soon(proxy.run)
                nursery.start_soon(stop_on_signal, proxy)
                nursery.start_soon(stay_reachable, proxy)
                nursery.start_soon(store.run)
                nursery.start_soon(config.run)
                nursery.start_soon(watcher.run)
                nursery.start_soon(server.serve, control.sock, parts, watcher.check)
                alerts = Alerts(credentials, news, Path(places.state_dir()))
                alerts.follow_budgets(admission, nursery)
                nursery.start_soon(alerts.run)
                nursery.start_soon(heartbeat.run)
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
