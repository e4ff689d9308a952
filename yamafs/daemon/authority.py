"""The cluster's own certificate authority. Its key is for good; every certificate is renewed."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from protocol.errors import Invalid
from protocol.keypairs import encode_certificate

CA_LIFETIME = timedelta(days=3650)
LIFETIME = timedelta(days=90)
RENEW_AFTER = timedelta(days=30)
CLOCK_SLACK = timedelta(days=1)


def _name(common: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common)])


def _usage(*, signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not signs_certificates,
        key_cert_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )


def key_of_request(signing_request: str) -> ec.EllipticCurvePublicKey:
    """The key that a signing request proves to hold. Nothing else in the request is believed."""
    try:
        request = x509.load_pem_x509_csr(signing_request.encode())
        if isinstance(key := request.public_key(), ec.EllipticCurvePublicKey) and request.is_signature_valid:
            return key
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        pass
    raise Invalid("the signing request is not a valid PEM request for an elliptic curve key")


class CertificateAuthority:
    """Certificates that were issued earlier stay valid under a renewed one: name and key are the same."""

    def __init__(self, key: ec.EllipticCurvePrivateKey) -> None:
        self._key = key
        self._subject = _name("yamafs cluster CA")

    def own_certificate(self, now_s: float) -> str:
        builder = self._builder(self._subject, self._key.public_key(), now_s, CA_LIFETIME)
        builder = builder.add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        return self._sign(builder.add_extension(_usage(signs_certificates=True), critical=True))

    def issue(self, name: str, key: ec.EllipticCurvePublicKey, now_s: float) -> str:
        purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        return self._sign(
            self._builder(_name(name), key, now_s, LIFETIME)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_usage(signs_certificates=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
        )

    def _builder(
        self, subject: x509.Name, key: ec.EllipticCurvePublicKey, now_s: float, lifetime: timedelta
    ) -> x509.CertificateBuilder:
        now = datetime.fromtimestamp(now_s, UTC)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        return (
            x509.CertificateBuilder()
            .subject_name(subject)
            .issuer_name(self._subject)
            .public_key(key)
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - CLOCK_SLACK)
            .not_valid_after(now + lifetime)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
            .add_extension(issuer, critical=False)
        )

    def _sign(self, builder: x509.CertificateBuilder) -> str:
        return encode_certificate(builder.sign(self._key, hashes.SHA256()))
