"""A local certificate authority, and the broker's certificate from it."""

import ipaddress
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from aggregator_service.errors import InputError
from aggregator_service.settings.files import read_bytes, write_atomically

CA, CA_KEY, CERTIFICATE, KEY = "ca.pem", "ca.key", "broker.pem", "broker.key"
VALID_FROM = datetime(2000, 1, 1, tzinfo=UTC)  # a board has no clock, and boots with this date
VALID_FOR = timedelta(days=3650)
_USES = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]  # cluster nodes are clients too
_PEM = serialization.Encoding.PEM
_CA_NAME = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "Gridhop local authority")])


def issue(folder: Path, hosts: Sequence[str]) -> None:
    """Write the broker's certificate for `hosts`. An authority already in `folder` is kept, since boards trust it."""
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    if not (folder / CA).exists():
        ca_key = _new_key(folder / CA_KEY)
        usage = x509.KeyUsage(False, False, False, False, False, True, True, False, False)  # signs certificates only
        draft = _draft(_CA_NAME, ca_key, ca_key, is_authority=True).add_extension(usage, critical=True)
        write_atomically(folder / CA, draft.sign(ca_key, hashes.SHA256()).public_bytes(_PEM))
    signer = serialization.load_pem_private_key(read_bytes(folder / CA_KEY), None)
    if not isinstance(signer, ec.EllipticCurvePrivateKey):
        raise InputError(f"{folder / CA_KEY}: not the key of an authority that Gridhop made")
    # Older mbedTLS matches an IP address only if it is also listed as a DNS name.
    names: list[x509.GeneralName] = [x509.DNSName(host) for host in hosts]
    names += [x509.IPAddress(address) for host in hosts if (address := _address(host))]
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "Gridhop broker")])
    draft = (
        _draft(subject, _new_key(folder / KEY), signer, is_authority=False)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.ExtendedKeyUsage(_USES), critical=False)
    )
    write_atomically(folder / CERTIFICATE, draft.sign(signer, hashes.SHA256()).public_bytes(_PEM))


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _new_key(path: Path) -> ec.EllipticCurvePrivateKey:
    key = ec.generate_private_key(ec.SECP256R1())
    text = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    write_atomically(path, text, private=True)
    return key


def _draft(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, signer: ec.EllipticCurvePrivateKey, *, is_authority: bool
) -> x509.CertificateBuilder:
    ends = datetime.now(UTC) + VALID_FOR
    return (
        x509.CertificateBuilder(_CA_NAME, subject, key.public_key(), x509.random_serial_number(), VALID_FROM, ends)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False)
    )
