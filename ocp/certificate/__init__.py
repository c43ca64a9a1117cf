"""Proved lower bounds on the work or the duration of every admissible protocol."""

from ocp.certificate.bounds import certify, verify_certificate
from ocp.certificate.record import Certificate, CertificateError

__all__ = ["Certificate", "CertificateError", "certify", "verify_certificate"]
