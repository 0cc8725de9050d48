"""Every setting, each also a SCHATTEN_* environment variable. docs/operations.md describes them."""

import os
import socket
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self, get_args

from distributed.security import Security
from pydantic import ByteSize, Field, FilePath, PositiveFloat, PositiveInt, SecretStr, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from schatten_sketches.machine import cores, is_loopback
from schatten_sketches.spec import DEFAULT_MAX_BYTES

MIB = 1 << 20
EVERY_ADDRESS = ("", "0.0.0.0", "::")
DEFAULT_PARALLELISM = min(cores(), 4)
Size = Annotated[ByteSize, Field(gt=0)]


class DaskSettings(BaseSettings):
    """How to reach a Dask cluster. The commands that take --scheduler read these too."""

    model_config = SettingsConfigDict(env_prefix="SCHATTEN_", env_ignore_empty=True, frozen=True)

    scheduler: str | None = None
    dask_tls_ca: FilePath | None = None
    dask_tls_cert: FilePath | None = None
    dask_tls_key: FilePath | None = None

    @model_validator(mode="after")
    def _whole_tls(self) -> Self:
        if any((self.dask_tls_ca, self.dask_tls_cert, self.dask_tls_key)) and not (
            self.dask_tls_ca and self.dask_tls_cert and (self.scheduler or "").startswith("tls://")
        ):
            raise ValueError("TLS to Dask needs dask_tls_ca, dask_tls_cert and a scheduler address that begins tls://")
        return self

    def security(self) -> Security:
        """Return the TLS settings for Dask. Without ours, Dask's own configuration applies."""
        if not self.dask_tls_ca:
            return Security()
        return Security(
            tls_ca_file=str(self.dask_tls_ca),
            tls_client_cert=str(self.dask_tls_cert),
            tls_client_key=self.dask_tls_key and str(self.dask_tls_key),
            require_encryption=True,
        )


class Settings(DaskSettings):
    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    data_dir: Path = Path("schatten-data")
    store: SecretStr | None = None
    advertise: str | None = Field(None, pattern=r"^https?://[^\s#?@/]+/?$")
    workers: int | None = Field(None, ge=1, le=1024)
    threads: PositiveInt = DEFAULT_PARALLELISM

    token: SecretStr | None = None
    read_token: SecretStr | None = None
    write_token: SecretStr | None = None
    allow_no_token: bool = False
    hosts: str = ""
    origins: str = ""
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None

    kafka: str | None = None
    kafka_config: FilePath | None = None
    schema_registry: SecretStr | None = None

    notify: SecretStr | None = None
    public_url: str | None = Field(None, pattern=r"^https?://[^\s#?]+$")
    max_backup_seconds: PositiveFloat = 25 * 3600.0

    max_body: Size = ByteSize(256 * MIB)
    max_sketch: Size = ByteSize(DEFAULT_MAX_BYTES)
    max_memory: Size = ByteSize(4096 * MIB)
    max_disk: Size = ByteSize(65536 * MIB)
    max_backlog: Size = ByteSize(32 * MIB)
    checkpoint_bytes: Size = ByteSize(128 * MIB)
    checkpoint_seconds: PositiveFloat = 60.0
    idempotency_seconds: PositiveFloat = 24 * 3600.0
    worker_timeout: PositiveFloat = 5.0
    patience: PositiveFloat = 15.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.workers and self.scheduler:
            raise ValueError("give workers or scheduler, not both")
        tokens = [one.get_secret_value().strip() for one in (self.token, self.read_token, self.write_token) if one]
        if tokens and not self.token:
            raise ValueError("read_token and write_token need token, without which anyone may do anything")
        if len(set(tokens) - {""}) < len(tokens):
            raise ValueError("token, read_token and write_token must differ, and none may be blank")
        if not (self.token or self.allow_no_token or is_loopback(self.host)):
            raise ValueError(
                f"whoever reaches {self.host or 'this machine'} could read, change and delete every matrix: set "
                "SCHATTEN_TOKEN, or SCHATTEN_ALLOW_NO_TOKEN=true if the port is guarded in another way"
            )
        if self.kafka_config and not self.kafka:
            raise ValueError("kafka_config needs kafka")
        if self.schema_registry and not self.schema_registry.get_secret_value().startswith(("http://", "https://")):
            raise ValueError("schema_registry must begin with http:// or https://")
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key needs tls_cert")
        return self

    @property
    def store_place(self) -> Path | str:
        return self.store.get_secret_value() if self.store else self.data_dir

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET

    def url_of(self, host: str) -> str:
        return f"{'https' if self.tls_cert else 'http'}://{f'[{host}]' if ':' in host else host}:{self.port}"

    @property
    def dashboard_url(self) -> str:
        """Return the base of the links in notices."""
        return (self.public_url or self.url_of("localhost" if self.host in EVERY_ADDRESS else self.host)).rstrip("/")

    @cached_property
    def own_url(self) -> str:
        """Return the URL at which the other coordinators reach this one."""
        if self.advertise:
            return self.advertise.rstrip("/")
        return self.url_of(_own_address(self.family) if self.host in EVERY_ADDRESS else self.host)

    @property
    def local_workers(self) -> int:
        return 0 if self.scheduler else self.workers or DEFAULT_PARALLELISM


def _own_address(family: socket.AddressFamily) -> str:
    """Return this machine's address, as in a container, whose name others may not know; or else its name."""
    name = socket.gethostname()
    with suppress(OSError):
        if not is_loopback(address := str(socket.getaddrinfo(name, None, family)[0][4][0])):
            return address
    return name


def hide_secrets_from_children() -> None:
    """Remove the secrets from the environment, which the workers would inherit. Names are matched in any case."""
    secrets = {
        f"schatten_{name}" for name, one in Settings.model_fields.items() if SecretStr in get_args(one.annotation)
    }
    for name in list(os.environ):
        if name.lower() in secrets:
            del os.environ[name]
