"""Decide which hosts and addresses a sandbox may reach. Nothing here does any I/O."""

from collections.abc import Collection, Sequence
from enum import Enum, auto
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from typing import NamedTuple

from authctl.common.hosts import Address, Host, Hosts, as_address, joined

# The clouds' metadata servers that are not link-local: Alibaba, Azure, Oracle, AWS and Google.
_METADATA = "100.100.100.200 168.63.129.16 192.0.0.192 fd00:ec2::254 fd00:ec2::23 fd20:ce::254"
_NAT64 = IPv6Network("64:ff9b::/96")


class Scope(Enum):
    PUBLIC = auto()
    PRIVATE = auto()  # also this machine's own addresses
    LINK_LOCAL = auto()  # also metadata servers, and what is no host at all
    LOOPBACK = auto()


def scope(address: Address, source: Address | None = None) -> Scope:
    """Classify an address. `source` is the one from which this machine would connect to it."""
    if isinstance(address, IPv6Address):
        if inner := address.ipv4_mapped or address.sixtofour:
            return scope(inner, getattr(source, "ipv4_mapped", None))
        if address in _NAT64:
            return scope(IPv4Address(address.packed[-4:]))
    if address.is_loopback or address.is_unspecified:
        return Scope.LOOPBACK
    is_no_host = address.is_multicast or address.is_reserved
    if address.is_link_local or is_no_host or address in map(ip_address, _METADATA.split()):
        return Scope.LINK_LOCAL
    # IPv6 gives the machines of a home or an office public addresses, in one /64.
    is_near = source is not None and source.packed[:8] == address.packed[:8]
    is_old_private = isinstance(address, IPv6Address) and address.is_site_local
    return Scope.PUBLIC if address.is_global and not (is_near or is_old_private) else Scope.PRIVATE


class Rule(NamedTuple):
    hosts: Hosts  # from --allow-host
    ports: Collection[int] = ()  # from --allow-port
    own: Sequence[Host] = ()  # the user's package indexes and git remotes

    def may_look_up(self, host: str, port: int | None = None) -> bool:
        """Say whether a host can pass at all. Looking up any other would carry its name out."""
        return self.hosts.public or self.hosts.names(host, port)

    def allows(self, host: str, port: int, address: Address, source: Address | None) -> bool:
        """Say whether a connection for `host` may go to `address`, which it has resolved to."""
        if not self.may_look_up(host, port):
            return False
        where = scope(address, source)
        if where is Scope.LOOPBACK:
            return port in self.ports
        listed = [each.pattern for each in self.hosts.named if each.covers(str(address), port)]
        if where is Scope.LINK_LOCAL:  # neither a name nor a range opens these
            return address.version == 4 and IPv4Network(address) in listed
        is_named = self.hosts.names(host, port) or any(each.covers(host, port) for each in self.own)
        return where is Scope.PUBLIC or is_named or bool(listed)

    def flag(self, host: str, port: int | None, address: Address | None = None) -> str | None:
        """Return the flag that would let a refused connection pass, if any would."""
        address = address or as_address(host)
        where = scope(address) if address else None
        if where is Scope.LOOPBACK:
            return f"--allow-port {port}"
        host = str(address) if where is Scope.LINK_LOCAL else host
        return None if ":" in host else f"--allow-host {joined(host, port)}"
