"""Connecting to a scheduler that is already running."""

from typing import Any

from romkit.errors import InputError
from romkit.io.files import existing

from ..config.schema import ExistingCluster

_CONNECT_TIMEOUT = 10  # seconds


def connect(settings: ExistingCluster) -> Any:
    """A client, by the scheduler's address or file, with TLS if there are certificates."""
    from distributed import Client, Security

    if (settings.address is None) == (settings.scheduler_file is None):
        raise InputError(
            "cluster=existing needs one of cluster.address and cluster.scheduler_file."
        )
    files = {
        "tls_ca_file": settings.tls_ca_file,
        "tls_client_cert": settings.tls_cert_file,
        "tls_client_key": settings.tls_key_file,
    }
    tls = {name: str(existing(path)) for name, path in files.items() if path}
    file = settings.scheduler_file and str(existing(settings.scheduler_file))
    try:
        security = Security(require_encryption=True, **tls) if tls else None
        return Client(
            settings.address,
            scheduler_file=file,
            security=security,
            timeout=_CONNECT_TIMEOUT,
            set_as_default=False,
        )
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot reach the scheduler at {settings.address or file}: {str(error)[:200]}. Check "
            "the address and, for tls://, the certificates."
        ) from error
