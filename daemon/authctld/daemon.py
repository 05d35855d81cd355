"""Put the parts together under one nursery, and take them down in order."""

import os
import signal
import socket
from functools import partial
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
from authctld.credentials.broker import Broker
from authctld.credentials.kinds.table import CONFIG_KEYS
from authctld.credentials.profiles import Profiles
from authctld.credentials.profiles.reveal import RevealRules
from authctld.credentials.store.store import Store
from authctld.ipc import recording, server
from authctld.ipc.request import Parts
from authctld.process import presence
from authctld.process.alerts import Alerts
from authctld.process.service_manager import Heartbeat
from authctld.process.startup import Lock
from authctld.proxy.service import Proxy
from authctld.usage.admission import Traffic

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


def read_config() -> ConfigFile:
    return ConfigFile(Path(places.config_file()), CONFIG_KEYS)


async def run(control: SocketFile, locks: list[Lock], ports: list[socket.socket]) -> None:
    heartbeat = Heartbeat()
    stopping = trio.Event()
    watcher = Watcher()
    config = read_config()
    watcher.watch([config.path], config.reload)
    store = Store(Path(places.state_dir()))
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

        await store.open(handover.key)
        handover.key = None
        try:
            async with trio.open_nursery() as nursery:
                profiles, news = Profiles(config, store, nursery), Bell()
                reveal = RevealRules(profiles)
                broker = Broker(profiles, reveal, watcher, nursery, news.ring)
                traffic = Traffic(config, profiles.clock, Path(places.state_dir()))
                proxy = Proxy(profiles, broker, traffic, nursery, inherited=ports)
                parts = Parts(
                    config,
                    store,
                    profiles,
                    reveal,
                    broker,
                    traffic,
                    activity,
                    proxy,
                    nursery,
                    control.path,
                    stopping.set,
                )
                traffic.on_finished.append(activity.request_ended)
                proxy.server.on_refused.append(partial(recording.proxy_refused, activity))
                nursery.start_soon(activity.run)
                share = partial(_share_if_needed, parts)
                config.on_change.append(share)
                store.on_change.append(share)
                share()
                nursery.start_soon(traffic.run)
                nursery.start_soon(proxy.run)
                nursery.start_soon(stop_on_signal, proxy)
                nursery.start_soon(stay_reachable, proxy)
                nursery.start_soon(store.run)
                nursery.start_soon(config.run)
                nursery.start_soon(watcher.run)
                nursery.start_soon(server.serve, control.sock, parts, watcher.check)
                alerts = Alerts(profiles, broker, news, Path(places.state_dir()))
                alerts.follow_budgets(traffic, nursery)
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
    if parts.profiles.needs_sharing():
        from authctld.credentials.sharing import fleet_of  # most daemons never load it

        fleet_of(parts.profiles, parts.traffic, parts.nursery)
