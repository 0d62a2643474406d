"""Certificate authorities for tests."""
import datetime
import ipaddress
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import NameOID

PEM = serialization.Encoding.PEM
HOUR = datetime.timedelta(hours=1)


@dataclass
class Identity:
    cert: Path  # the leaf, then any intermediates
    key: Path
    certificate: x509.Certificate
    private_key: object

    @property
    def der(self):
        return self.certificate.public_bytes(serialization.Encoding.DER)

    def site(self, **keys):
        """The keys of a site that serves this certificate."""
        return {"cert": str(self.cert), "key": str(self.key), **keys}


def _now():
    return datetime.datetime.now(datetime.timezone.utc)


def _alternative_name(name):
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)


class Authority:
    """A root, or with `parent` an intermediate. `cert` is the path of its certificate."""

    def __init__(self, folder, name="ca", parent=None):
        self.folder, self.name, self.parent = Path(folder), name, parent
        self._issued = 0
        self.private_key = ec.generate_private_key(ec.SECP256R1())
        usage = x509.KeyUsage(True, False, False, False, False, True, True, False, False)
        self.certificate = (parent or self)._sign(
            name, self.private_key, 365 * 24 * HOUR,
            [(x509.BasicConstraints(True, None), True), (usage, True)])
        self.cert = self.folder / f"{name}.pem"
        self.cert.write_bytes(self.certificate.public_bytes(PEM))

    @staticmethod
    def _subject(name):
        return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])

    def _sign(self, name, key, lifetime, extensions):
        builder = x509.CertificateBuilder(
            self._subject(self.name), self._subject(name), key.public_key(),
            x509.random_serial_number(), _now().replace(tzinfo=None) - 48 * HOUR,
            (_now() + lifetime).replace(tzinfo=None))
        own_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        issuer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(
            self.private_key.public_key())
        for extension, critical in [*extensions, (own_id, False), (issuer_id, False)]:
            builder = builder.add_extension(extension, critical)
        return builder.sign(self.private_key, hashes.SHA256())

    def _intermediates(self):
        return self.cert.read_bytes() + self.parent._intermediates() if self.parent else b""

    def issue(self, *names, kind="ecdsa", lifetime=90 * 24 * HOUR, extensions=()):
        """For a server or a client. The first name is also the common name."""
        key = (rsa.generate_private_key(65537, 2048) if kind == "rsa"
               else ec.generate_private_key(ec.SECP256R1()))
        alternatives = x509.SubjectAlternativeName([_alternative_name(name) for name in names])
        certificate = self._sign(
            names[0], key, lifetime, [(one, False) for one in (alternatives, *extensions)])
        self._issued += 1
        stem = f"{self.name}-{self._issued}"
        made = Identity(self.folder / f"{stem}.crt", self.folder / f"{stem}.key", certificate, key)
        made.cert.write_bytes(certificate.public_bytes(PEM) + self._intermediates())
        made.key.write_bytes(key.private_bytes(
            PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
        return made

    def crl(self, *revoked, suffix="crl", age=HOUR, extensions=()):
        """Writes this authority's list of revoked identities, to one path for each `suffix`.
        `extensions` are pairs of an extension and whether it is critical."""
        now = _now().replace(tzinfo=None)
        entries = [x509.RevokedCertificateBuilder(one.certificate.serial_number, now - HOUR).build()
                   for one in revoked]
        builder = x509.CertificateRevocationListBuilder(
            self._subject(self.name), now - age, now + 24 * HOUR, revoked_certificates=entries)
        for extension, critical in extensions:
            builder = builder.add_extension(extension, critical)
        path = self.folder / f"{self.name}.{suffix}"
        path.write_bytes(builder.sign(self.private_key, hashes.SHA256()).public_bytes(PEM))
        return path
