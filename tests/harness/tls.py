"""Certificates for a test's own TLS server."""

import ssl

import trustme


def server_context():
    """A context for a server on loopback, and the PEM of the CA that a client must trust."""
    ca, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ca.issue_cert("localhost", "127.0.0.1").configure_cert(context)
    return context, ca.cert_pem.bytes().decode()
