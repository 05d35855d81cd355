"""The sandbox's DNS server. It gives each name an address of its own, which stands for the name."""

import re
import socket
import threading
from collections.abc import Callable
from ipaddress import IPv4Address, ip_address

from authctl.common import hosts
from authctl.common.files import read
from authctl.sandbox.network.namespace import NAMES

_TTL = 60
_NO_HOST = re.compile(r"[\d.]+|.*:.*|.*\.(?:in-addr|ip6)\.arpa")  # addresses, and reverse look-ups
_PASSED_ON = ("MX", "SRV", "TXT")  # these hold no address


def files() -> dict[str, bytes]:
    """Return the files that send every look-up here, other than for the loopback's own names."""
    lines = ["127.0.0.1 localhost"]
    for line in read("/etc/hosts").splitlines():
        address = hosts.as_address(next(iter(line.split()), ""))
        if address and (address.is_loopback or address.is_unspecified):
            lines.append(line)
    lines.append(f"127.0.1.1 {socket.gethostname()}\n")
    return {
        "/etc/hosts": "\n".join(lines).encode(errors="replace"),
        "/etc/resolv.conf": b"nameserver 127.0.0.1\nsearch .\noptions timeout:15\n",
    }


class Names:
    def __init__(self, may_look_up: Callable[[str], bool]) -> None:
        self._may_look_up = may_look_up
        self._addresses: dict[str, IPv4Address] = {}
        self._names: dict[IPv4Address, str] = {}
        self._lock = threading.Lock()

    def behind(self, address: IPv4Address) -> str:
        """Return the name that an address was given for, or else the address itself."""
        return self._names.get(address, str(address))

    def answer(self, packet: bytes) -> bytes | None:
        """Return the reply to a query, or None if the packet is not one."""
        import dns.exception  # slow to load, and many tools look nothing up
        import dns.message
        import dns.rcode
        import dns.rrset

        try:
            query = dns.message.from_wire(packet)
            (question,) = query.question
            reply = dns.message.make_response(query, recursion_available=True)
        except (dns.exception.DNSException, ValueError):
            return None
        name, kind = hosts.normal(question.name.to_text()), question.rdtype.name
        try:
            # /etc/hosts has this machine's names, though perhaps not for IPv6.
            is_ours = name in ("localhost", socket.gethostname().lower())
            if not name or is_ours or _NO_HOST.fullmatch(name) or not self._may_look_up(name):
                reply.set_rcode(dns.rcode.NXDOMAIN)
            elif kind == "A":
                address = str(self._address(name))
                reply.answer.append(dns.rrset.from_text(question.name, _TTL, "IN", "A", address))
            elif kind in _PASSED_ON:
                import dns.resolver

                reply.answer += dns.resolver.resolve(question.name, kind).response.answer
        except socket.gaierror as error:
            is_unknown = error.errno != socket.EAI_AGAIN
            reply.set_rcode(dns.rcode.NXDOMAIN if is_unknown else dns.rcode.SERVFAIL)
        except (OSError, IndexError):  # out of descriptors, or of addresses
            reply.set_rcode(dns.rcode.SERVFAIL)
        except dns.exception.DNSException:
            pass  # it has no record of that kind
        return reply.to_wire(max_size=65535)

    def _address(self, name: str) -> IPv4Address:
        if name not in self._addresses:
            found = socket.getaddrinfo(name, None)  # what is unknown outside is unknown inside
            if all(ip_address(each[4][0]).is_loopback for each in found):
                return IPv4Address("127.0.0.1")  # so app.localhost is the tool's own server
            with self._lock:
                address = self._addresses.setdefault(name, NAMES[2 + len(self._addresses)])
                self._names[address] = name
        return self._addresses[name]
