"""Why a connection to the broker at `where` failed, and what to do about it."""

import ssl

from paho.mqtt.reasoncodes import ReasonCode

from sunahead.errors import SunaheadError

UNSUPPORTED_VERSION = "Unsupported protocol version"
_WORTH_CHECKING = {
    UNSUPPORTED_VERSION: "mqtt.protocol",
    "Client identifier not valid": "mqtt.client_id, and mqtt.keepalive_s against the broker's limit",
    "Bad user name or password": "the user name and password",
    "Not authorized": "the user name and password",
}


def explain_silence(where: str) -> str:
    return f"The broker at {where} does not answer. Check the network and the broker's log."


def explain_refusal(action: str, reason: ReasonCode) -> str:
    """Return the end of a sentence that starts with the broker, as does `explain_size`."""
    return f"does not allow {action} ({reason}). Check its access list."


def explain_size(action: str, packet_bytes: int, limit_bytes: int) -> str:
    return (
        f"takes packets of at most {limit_bytes} bytes, and {action} needs {packet_bytes}. "
        "Raise its limit, or shorten forecast.horizons_min."
    )


def explain_loss(packet_bytes: int) -> str:
    """A broker that has not announced its limit ends the connection over a packet that is too large."""
    return (
        f" A packet of {packet_bytes} bytes was under way. If this recurs, the broker's limit may be lower: "
        "raise it, or give it as mqtt.max_packet_bytes and shorten forecast.horizons_min."
    )


def explain_error(where: str, error: Exception) -> str:
    if isinstance(error, SunaheadError):
        return str(error)
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"The certificate of the broker at {where} is not trusted: {error.verify_message.rstrip('.')}. "
            "Check mqtt.tls.ca_file, the broker's name and this device's clock."
        )
    if isinstance(error, ssl.SSLError | ConnectionResetError):
        return (
            f"The connection to the broker at {where} broke: {error}. "
            "Check whether this port needs TLS (mqtts://) and a client certificate."
        )
    reason = getattr(error, "strerror", None) or error
    return f"Cannot reach the broker at {where}: {reason}. Check its address and that it is running."


def explain_answer(where: str, answer: ReasonCode | None, uses_tls: bool) -> str:
    """Explain a link that has ended, given the broker's CONNACK if there was one."""
    if answer is None:
        remedy = "a client certificate" if uses_tls else "TLS (mqtts://)"
        return f"The broker at {where} hung up without an answer. Check whether it needs {remedy}."
    if not answer.is_failure:
        return f"Lost the connection to the broker at {where}. Check the network and the broker."
    remedy = _WORTH_CHECKING.get(str(answer), "the broker's log")
    return f"The broker at {where} refused the connection: {answer}. Check {remedy}."
