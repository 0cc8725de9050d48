"""Every setting, each also a SCHATTEN_* environment variable. docs/operations.md describes them."""

import ipaddress
import os
from pathlib import Path
from typing import Annotated, Self

from pydantic import ByteSize, Field, FilePath, PositiveFloat, PositiveInt, SecretStr, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from sketches.spec import DEFAULT_MAX_BYTES

MIB = 1 << 20
Size = Annotated[ByteSize, Field(gt=0)]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="SCHATTEN_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    data_dir: Path = Path("schatten-data")
    workers: int | None = Field(None, ge=1, le=1024)
    scheduler: str | None = None
    threads: PositiveInt = min(os.cpu_count() or 1, 4)

    token: SecretStr | None = None
    origins: str = ""
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None
    dask_tls_ca: FilePath | None = None
    dask_tls_cert: FilePath | None = None
    dask_tls_key: FilePath | None = None

    max_body: Size = ByteSize(256 * MIB)
    max_sketch: Size = ByteSize(DEFAULT_MAX_BYTES)
    max_memory: Size = ByteSize(4096 * MIB)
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
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key needs tls_cert")
        if any((self.dask_tls_ca, self.dask_tls_cert, self.dask_tls_key)) and not (
            self.dask_tls_ca and self.dask_tls_cert and (self.scheduler or "").startswith("tls://")
        ):
            raise ValueError("TLS to Dask needs dask_tls_ca, dask_tls_cert and a scheduler address that begins tls://")
        return self

    @property
    def local_workers(self) -> int:
        return 0 if self.scheduler else self.workers or min(os.cpu_count() or 1, 4)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")
