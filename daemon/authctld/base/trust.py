"""Which certificate authorities count: the system's, and the company's. All of this blocks.

A ValueError says what is wrong with `ca_file`.
"""

import os
import ssl
import sys
import threading
from functools import lru_cache
from pathlib import Path

from authctl.common import places
from authctl.common.network import read_certificates
from authctld.base.files import write_atomic

# A Python that was built elsewhere, such as uv's or conda's, does not look in these.
SYSTEM_FILES = (
    "/etc/ssl/certs/ca-certificates.crt",  # Debian, Ubuntu, Arch, Alpine, NixOS
    "/etc/pki/tls/certs/ca-bundle.crt",  # Fedora, RHEL
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/ssl/ca-bundle.pem",  # SUSE
    "/etc/ssl/cert.pem",  # macOS
)
# Python's requests (az, aws, gcloud) and Node (claude) ignore the system's list unless told.
_OWN_LISTS = ("REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS")
# These overrule a program's own config, so they are set only for a `ca_file`.
_OVERRIDES = (
    "SSL_CERT_FILE",
    "CURL_CA_BUNDLE",
    "AWS_CA_BUNDLE",
    "CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE",
)
HAS_KEYCHAIN = sys.platform == "darwin"
_writing = threading.Lock()


def context(ca_file: str | None, client_files: tuple[str, ...]) -> ssl.SSLContext:
    """Return a client's context. It is made again only when a file has changed."""
    files = filter(os.path.isfile, (system := _system_file(), ca_file or "", *client_files))
    stamps = tuple((each.st_ino, each.st_size, each.st_mtime_ns) for each in map(os.stat, files))
    return _context(system, ca_file, client_files, stamps)


def variables(ca_file: str | None) -> dict[str, str]:
    """Return the variables that make another program trust what we do."""
    system = _system_file()
    if not ca_file:
        return dict.fromkeys(_OWN_LISTS, system) if system and not HAS_KEYCHAIN else {}
    # Most programs take one file in place of the system's, so it must hold both.
    roots = read_certificates(ca_file).encode() + (Path(system).read_bytes() if system else b"")
    bundle = Path(places.state_dir(), "ca-bundle.pem")
    with _writing:
        if not bundle.is_file() or bundle.read_bytes() != roots:
            write_atomic(bundle, roots)
    return dict.fromkeys((*_OWN_LISTS, *_OVERRIDES), str(bundle))


def _system_file() -> str:
    named = os.environ.get("SSL_CERT_FILE", "").strip()  # OpenSSL's own variable
    built_in = ssl.get_default_verify_paths().openssl_cafile
    return next(filter(os.path.isfile, (named, *SYSTEM_FILES, built_in)), "")


@lru_cache(maxsize=4)
def _context(
    system: str, ca_file: str | None, client_files: tuple[str, ...], _stamps: object
) -> ssl.SSLContext:
    made: ssl.SSLContext
    if HAS_KEYCHAIN:
        import truststore

        made = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    else:
        made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if system:
            made.load_verify_locations(system)
        if folder := ssl.get_default_verify_paths().capath:
            made.load_verify_locations(capath=folder)
    # As curl verifies, on every Python: an intermediate CA may be the one that is trusted, and
    # 3.13's strict profile, which many companies' CAs fail, is off.
    made.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if ca_file:
        made.load_verify_locations(cadata=read_certificates(ca_file))
    if client_files:
        made.load_cert_chain(client_files[0], client_files[-1])
    return made
