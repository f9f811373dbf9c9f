"""A snapshot over HTTP, with Basic or Digest authentication."""

import re
import warnings
from urllib.parse import quote

import requests
import urllib3
from requests.auth import AuthBase, HTTPBasicAuth

from sunahead.cameras.http_login import Digest, offers, usable_digest
from sunahead.cameras.pictures import MAX_HEIGHT_PX, BadPicture, Capture
from sunahead.config.camera import HttpCamera
from sunahead.errors import SunaheadError
from sunahead.imaging.decode import MAX_IMAGE_BYTES, decode_image

CHUNK_BYTES = 64 * 1024
# Caches on the way, and some cameras, would otherwise answer with an old picture.
HEADERS = {"Cache-Control": "no-cache", "Accept-Encoding": "identity"}


class HttpDriver:
    def __init__(self, settings: HttpCamera, password: str, timeout_s: float) -> None:
        self._settings, self._password = settings, password
        self._name = f"The camera at {settings.where}"
        self._url = settings.url.replace("{password}", quote(password, safe=""))
        self._timeout_s = timeout_s * 0.8  # to name the cause before the process is killed

    def capture(self) -> Capture:
        try:
            with requests.Session() as session, self._request(session) as response:
                self._check(response)
                content = self._read(response)
        except requests.exceptions.SSLError:
            raise SunaheadError(
                f"{self._name} has no trusted certificate. Give it as camera.http.ca_file, or use http://."
            ) from None
        except requests.Timeout:
            raise SunaheadError(f"{self._name} does not answer. Check its power and its address.") from None
        except (requests.RequestException, urllib3.exceptions.HTTPError):
            # These errors quote the whole address, which may hold the password.
            raise SunaheadError(
                f"{self._name} refused or dropped the connection. Check its power, its cable and its address."
            ) from None
        try:
            return Capture((decode_image(content, MAX_HEIGHT_PX // 2),))
        except SunaheadError as error:
            raise BadPicture(f"{self._name} sent no usable picture. {error} Check camera.http.url.") from None

    def close(self) -> None:
        """No connection outlives a capture."""

    def _request(self, session: requests.Session) -> requests.Response:
        """Ask without the password first, and then in the way that the camera's challenge names."""
        settings = self._settings
        session.trust_env = False  # the camera is on the plant's network, not behind the machine's proxy
        session.verify = settings.verify_tls and (str(settings.ca_file) if settings.ca_file else True)
        warnings.simplefilter("ignore", urllib3.exceptions.InsecureRequestWarning)

        def get(auth: AuthBase | None) -> requests.Response:
            return session.get(
                self._url,
                headers=HEADERS,
                auth=auth,
                timeout=self._timeout_s,
                stream=True,
                allow_redirects=False,
            )

        response = get(None)
        if response.status_code != 401 or settings.username is None:
            return response
        response.close()
        if usable_digest(response):
            return get(Digest(settings.username, self._password))
        digests = offers(response, "digest")
        if digests and (settings.auth == "digest" or not offers(response, "basic")):
            offered = ", ".join(offer.get("algorithm", "MD5") for offer in digests)[:100]
            raise SunaheadError(
                f"{self._name} offers Digest only in a form that Sunahead lacks ({offered!r}). "
                "Turn on MD5 or SHA-256 there."
            )
        if settings.auth == "digest":
            raise SunaheadError(f"{self._name} does not offer Digest. Turn it on there, or set auth to auto.")
        return get(HTTPBasicAuth(settings.username.encode(), self._password.encode()))

    def _check(self, response: requests.Response) -> None:
        status = response.status_code
        if status == 200:
            return
        if status in (401, 403):
            remedy = "Check camera.http.username and password, and that this user may view pictures."
        elif response.is_redirect:
            # Following it could take the password to another machine.
            target = response.headers["Location"].partition("?")[0][:200]
            remedy = f"It points to {target!r}; if that is the snapshot, put it in camera.http.url."
        elif status < 500:
            remedy = "Check the snapshot's path in camera.http.url."
        elif response.headers.get("Content-Type", "").startswith("text/plain"):
            remedy = f"It says: {next(response.iter_content(300), b'').decode(errors='replace').strip()!r}."
        else:
            remedy = "Restart the camera if this goes on."
        raise SunaheadError(f"{self._name} answered HTTP {status}. {remedy}")

    def _read(self, response: requests.Response) -> bytes:
        """Return the body, or the first picture of an MJPEG stream."""
        stream = re.match(
            r'multipart/.*boundary="?-*([^";]+)', response.headers.get("Content-Type", ""), re.I
        )
        boundary = b"--" + stream[1].strip().encode() if stream else None
        content, start = bytearray(), -1
        for chunk in response.iter_content(CHUNK_BYTES // 16 if stream else CHUNK_BYTES):
            searched = max(len(content) - 256, 0)
            content += chunk
            if len(content) > MAX_IMAGE_BYTES:
                raise BadPicture(f"{self._name} sent over {MAX_IMAGE_BYTES >> 20} MB. Check camera.http.url.")
            if boundary:
                start = content.find(b"\xff\xd8\xff", searched) if start < 0 else start
                if start >= 0 and (end := content.find(boundary, max(start, searched))) >= 0:
                    return bytes(content[start:end])
        return bytes(content[max(start, 0) :])
