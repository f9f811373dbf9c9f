"""Answering a camera's challenge (RFC 7235). Cameras offer several ways to log in at once."""

import re
from urllib.request import parse_http_list

import requests
from requests.auth import HTTPDigestAuth
from requests.utils import parse_dict_header

DIGEST_ALGORITHMS = ("MD5", "MD5-SESS", "SHA", "SHA-256", "SHA-512")  # those that requests computes
Offer = dict[str, str]


def offers(response: requests.Response, scheme: str) -> list[Offer]:
    """Return the parameters of each challenge of one scheme, in the camera's order of preference."""
    found: list[tuple[str, Offer]] = []
    for item in parse_http_list(response.headers.get("WWW-Authenticate", "")):
        if start := re.match(r"([\w-]+)(\s+(?![\s=])|$)", item):
            found.append((start[1].lower(), {}))
            item = item[start.end() :]
        for name, value in parse_dict_header(item).items() if found else ():
            found[-1][1][name.strip().lower()] = value or ""
    return [offer for name, offer in found if name == scheme]


def usable_digest(response: requests.Response) -> Offer | None:
    for offer in offers(response, "digest"):
        protections = re.split(r"[,\s]+", offer.get("qop", "auth"))
        known = offer.get("algorithm", "MD5").upper() in DIGEST_ALGORITHMS
        if known and "auth" in protections and {"realm", "nonce"} <= offer.keys():
            return offer | {"qop": "auth"} if "qop" in offer else offer
    return None


class Digest(HTTPDigestAuth):
    """requests reads a challenge that is one Digest offer and nothing else, so it is shown only that."""

    def handle_401(self, r: requests.Response, **kwargs: object) -> requests.Response:
        offer = usable_digest(r) or {}
        fields = ", ".join(f'{name}="{value}"' for name, value in offer.items())
        r.headers["WWW-Authenticate"] = fields and f"Digest {fields}"
        return super().handle_401(r, **kwargs)
