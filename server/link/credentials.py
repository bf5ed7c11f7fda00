"""What a client proves itself with, and what it requires of the plant."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from server.config.secrets import read_secret
from server.config.security import Security
from server.errors import Invalid
from server.link import certificates
from server.link.errors import LinkError

Identity = tuple[x509.Certificate, RSAPrivateKey]
T = TypeVar("T")


@dataclass(frozen=True)
class Credentials:
    security: Security = field(default_factory=lambda: Security(policy="None"))
    client: Identity | None = None
    server: x509.Certificate | None = None
    user: Identity | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def read(cls, security: Security | None, folder: Path, prefix: str) -> "Credentials":
        """`prefix` is the table's key, for messages."""
        if security is None:
            return cls()

        def load(key: str, reader: Callable[..., T], *arguments: Any) -> T:
            try:
                return reader(folder / getattr(security, key), *arguments)
            except OSError as error:
                raise Invalid(f"cannot read {getattr(security, key)}: {error.strerror}", prefix + key) from None
            except ValueError as error:
                raise Invalid(str(error), prefix + key) from None

        def identity(certificate_key: str, key_key: str) -> Identity:
            certificate = load(certificate_key, certificates.read_certificate)
            return certificate, load(key_key, certificates.read_key, certificate)

        client = server = password = None
        if security.policy != "None":
            client, server = (
                identity("certificate", "private_key"),
                load("server_certificate", certificates.read_certificate),
            )
            load("certificate", lambda _: certificates.application_uri(client[0]))
        if security.username is not None:
            password = read_secret(f"{prefix}password", security.password_env, security.password_file, folder)
        user = identity("user_certificate", "user_private_key") if security.user_certificate else None
        return cls(security, client, server, user, password)

    @property
    def identity(self) -> Hashable:
        """The same for credentials that would open the same session."""
        shown = self.client and self.client[0], self.server, self.user and self.user[0]
        return self.security.policy, self.security.mode, self.security.username, self.password, shown

    def warnings(self) -> list[str]:
        named = {
            "the client's certificate": self.client and self.client[0],
            "the plant's certificate": self.server,
            "the user's certificate": self.user and self.user[0],
        }
        found = (certificates.expiry_warning(name, c) for name, c in named.items() if isinstance(c, x509.Certificate))
        return [warning for warning in found if warning]

    async def apply(self, client: Client) -> None:
        """Only the pinned certificate is ever encrypted to. The plant's offer is read just to explain a refusal."""
        security = self.security
        if self.client is not None and self.server is not None:
            policy = getattr(security_policies, f"SecurityPolicy{security.policy}")
            mode = ua.MessageSecurityMode[security.mode]
            self._check_offer(await client.connect_and_get_server_endpoints(), policy.URI, mode, self.server)
            client.application_uri = certificates.application_uri(self.client[0])
            client.security_policy = policy(self.server, *self.client, mode)
            client.uaclient.set_security(client.security_policy)
        if security.username is not None:
            client.set_user(security.username)
            client.set_password(self.password)
        if self.user is not None:
            client.user_certificate, client.user_private_key = self.user

    def explain(self, error: LinkError) -> LinkError:
        """Which credential a failure to connect is about, where it is about one."""
        text = str(error)
        if "BadUser" in text or "BadIdentityToken" in text:
            given = "user certificate" if self.user else "user name or password" if self.password else None
            reason = f"the plant refused the {given}" if given else "the plant needs a user; add a security table"
        # Some plants just hang up on a stranger. This one answered a moment ago, when asked for its offer.
        elif self.client and any(sign in text for sign in ("BadCertificate", "BadSecurityChecks", "connection lost")):
            reason = (
                f"the plant refused the client's certificate {certificates.fingerprint(self.client[0])}; trust it there"
            )
        elif not self.client and (
            "BadSecurityPolicy" in text or "BadSecurityMode" in text or "No matching endpoints" in text
        ):
            reason = "the plant needs a secure connection; add a security table"
        else:
            return error
        return LinkError(f"{reason} ({text})")

    def _check_offer(self, endpoints: list[Any], policy: str, mode: int, pinned: x509.Certificate) -> None:
        matching = [point for point in endpoints if (point.SecurityPolicyUri, point.SecurityMode) == (policy, mode)]
        if not matching:
            offers = sorted({f"{p.SecurityPolicyUri.rpartition('#')[2]} {p.SecurityMode.name}" for p in endpoints})
            wanted = f"{self.security.policy} {self.security.mode}"
            raise LinkError(f"the plant does not offer {wanted}; it offers {', '.join(offers)}")
        shown = certificates.parse_certificate(matching[0].ServerCertificate)
        if shown != pinned:
            raise LinkError(
                f"the plant's certificate {certificates.fingerprint(shown)} is not the trusted "
                f"server_certificate {certificates.fingerprint(pinned)}"
            )
        if certificates.has_expired(pinned):
            raise LinkError(str(certificates.expiry_warning("the plant's certificate", pinned)))
