"""A self-signed TLS certificate that the processes of one Dask cluster share, so that no other process can join them.

`distributed.Security.temporary` makes one that is valid for a year from now. With that, a worker could not connect
once the service had run for longer, or after the clock had been set back.

    python -m schatten_workers.certificate FILE    # writes a new one, unless the file exists
"""

import os
import sys
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


def new_certificate() -> str:
    """Return a private key and its certificate, as PEM."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "schatten-dask")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime(1970, 1, 1, tzinfo=UTC),
        not_valid_after=datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC),  # RFC 5280's date for "does not expire"
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private_key = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return (private_key + certificate.public_bytes(pem)).decode()


def write_if_missing(path: Path) -> None:
    if not path.exists():
        os.umask(0o077)
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".tmp")
        unfinished.write_text(new_certificate())
        unfinished.replace(path)


if __name__ == "__main__":
    write_if_missing(Path(sys.argv[1]))
