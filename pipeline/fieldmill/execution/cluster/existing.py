"""Connecting to a scheduler that is already running."""

import logging
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client, Security
from distributed.comm import get_address_host_port
from distributed.utils import silence_logging_cmgr

from fieldmill.config.cluster_spec import TlsSpec
from fieldmill.errors import ConfigError, RunError, reason

WAIT_SECONDS = 30.0


def require_client(client: object) -> None:
    if client is not None and not isinstance(client, Client):
        raise ConfigError(f"client = {client!r}: must be a distributed.Client.")
    if client is not None and client.status != "running":
        raise ConfigError(f"the client is {client.status}. Pass one that is running.")


def require_address(address: str, source: str) -> None:
    try:
        get_address_host_port(address)
    except ValueError:
        raise ConfigError(
            f"{source} {address}: not an address. Write tcp://HOST:PORT or tls://HOST:PORT."
        ) from None


@contextmanager
def connect(
    address: str, tls: TlsSpec | None = None, wait: float = WAIT_SECONDS
) -> Iterator[Client]:
    """Waits so many seconds for the scheduler to listen. Without `tls`, Dask's settings hold."""
    require_address(address, "the scheduler")
    encrypted = address.startswith("tls://")
    if tls and not encrypted:
        raise ConfigError(f"cluster.tls is set, and {address} is not encrypted. Write tls://.")
    secured = security(tls) if encrypted else None
    # Dask logs tracebacks of the failures that are reported here in a line.
    with silence_logging_cmgr(logging.CRITICAL):
        try:
            _await_listener(address, wait)
            client = Client(
                address, security=secured, timeout=min(wait, WAIT_SECONDS), set_as_default=False
            )
        except OSError as error:
            also = ", and that it trusts your certificate and you its" if encrypted else ""
            raise RunError(
                f"cannot reach the scheduler at {address}: {reason(error).rstrip('.')}. "
                f"Check that it is running there{also}."
            ) from None
        with client:
            yield client


def _await_listener(address: str, seconds: float) -> None:
    """Dask's own pauses between attempts double without limit, up to minutes."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            return socket.create_connection(get_address_host_port(address), WAIT_SECONDS).close()
        except OSError:
            if time.monotonic() > deadline:
                raise
        time.sleep(0.5)


def security(tls: TlsSpec | None) -> Security:
    """One certificate serves the client, and any scheduler and workers that it starts."""
    files = {}
    if tls:
        files["tls_ca_file"] = tls.ca
        for role in ("client", "scheduler", "worker"):
            files |= {f"tls_{role}_cert": tls.cert, f"tls_{role}_key": tls.key or tls.cert}
    made = Security(require_encryption=True, **files)
    source = "cluster.tls" if tls else "distributed.comm.tls"
    try:
        if made.get_connection_args("client")["ssl_context"] is None:
            raise ConfigError(
                "the scheduler uses TLS, and there are no certificates. "
                "Set cluster.tls, or Dask's distributed.comm.tls."
            )
    except (ssl.SSLError, OSError) as error:
        raise ConfigError(
            f"{source}: cannot load the certificates: {error}. Give PEM files, and a key that "
            "belongs to the certificate."
        ) from None
    return made
