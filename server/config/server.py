"""The keys of `[server]`. `docs/configuration.md` explains them."""

from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from server.config.fields import Duration, Positive, Table, plain_name, wrong
from server.config.security import User


def _address(text: str) -> str:
    parts = urlsplit(text)
    if (
        parts.scheme not in ("http", "https")
        or not parts.hostname
        or parts.port == 0
        or parts.username
        or parts.path.strip("/")
        or parts.query
    ):
        raise ValueError("must look like http://HOST:8000")
    return f"{parts.scheme}://{parts.netloc}"


class ServerConfig(Table):
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    database: Annotated[str, Field(repr=False)] = "sqlite:///modmpc.db"
    database_password_env: str | None = None
    database_password_file: str | None = None
    spool: str | None = None
    spool_megabytes: Positive = 200.0
    tls_certificate: str | None = None
    tls_key: str | None = None
    failover: bool = False
    address: Annotated[str, AfterValidator(_address)] | None = None
    lease: Annotated[Duration, Field(ge=1, le=60)] = 3.0
    users: dict[Annotated[str, AfterValidator(plain_name)], User] = {}

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if (self.tls_certificate is None) != (self.tls_key is None):
            raise wrong("tls_certificate", "goes with tls_key")
        if self.failover and not self.database.startswith("postgres"):
            raise wrong("failover", "needs a PostgreSQL database, which all the servers share")
        if self.failover and self.address is None and self.host in ("0.0.0.0", "::"):
            raise wrong(
                "address", "is required with failover: how the other servers reach this one, as http://HOST:8000"
            )
        return self
