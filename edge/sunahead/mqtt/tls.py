"""Certificates for a connection to a broker."""

import ssl

from sunahead.config.mqtt import Tls
from sunahead.errors import SunaheadError


def tls_context(tls: Tls) -> ssl.SSLContext:
    at_fault = tls.ca_file
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
        if tls.cert_file:
            at_fault = tls.cert_file
            # The empty pass phrase stops OpenSSL from asking for one on the terminal.
            context.load_cert_chain(tls.cert_file, tls.key_file, password="")
    except OSError as error:
        key = f" with the key {tls.key_file}" if tls.key_file and at_fault == tls.cert_file else ""
        raise SunaheadError(
            f"Cannot load the certificate {at_fault}{key}: {error.strerror}. "
            "Give readable PEM files that belong together, with no pass phrase."
        ) from None
    return context
