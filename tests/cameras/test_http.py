import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from sunahead.cameras.http import HttpDriver
from sunahead.cameras.pictures import BadPicture, Capture
from sunahead.cameras.worker import answer
from sunahead.config.camera import HttpCamera
from sunahead.errors import SunaheadError
from support.cameras import IpCamera, encode, sky_picture
from support.certificates import Authority

LOGIN = {"username": "viewer", "password": {"env": "UNREAD"}}


@pytest.fixture
def camera():
    with IpCamera() as camera:
        yield camera


def capture(camera, url=None, secret=None, timeout_s=60, **settings):
    driver = HttpDriver(HttpCamera(url=url or camera.url, **settings), secret or camera.login[1], timeout_s)
    return answer(driver)


def shows(result, picture):
    return np.abs(result.images[0].astype(int) - picture).mean() < 3


@pytest.mark.parametrize("auth", [(), ("basic",), ("digest",), ("basic", "digest"), ("digest", "basic")])
def test_the_cameras_challenge_is_followed_and_digest_preferred(camera, auth):
    camera.auth = auth
    assert shows(capture(camera, **LOGIN), sky_picture(0))
    schemes = [header and header.split()[0].lower() for _, header in camera.requests]
    assert schemes[0] is None
    assert set(schemes) == {None, max(auth, default=None)}


@pytest.mark.parametrize(
    ("auth", "used"),
    [
        (("digest-512-256", "digest"), "Digest"),
        (("digest-auth-int", "basic", "digest"), "Digest"),
        (("negotiate", "digest", "bearer"), "Digest"),
        (("digest-wordy",), "Digest"),
        (("digest-512-256", "basic"), "Basic"),
    ],
)
def test_offers_that_cannot_be_answered_are_passed_over(camera, auth, used):
    camera.auth = auth
    assert shows(capture(camera, **LOGIN), sky_picture(0))
    assert camera.requests[-1][1].startswith(used)


@pytest.mark.parametrize(("others", "wanted"), [((), "auto"), (("basic",), "digest")])
def test_an_unknown_algorithm_is_named_and_the_password_stays_here(camera, others, wanted):
    camera.auth = ("digest-512-256", *others)
    assert "SHA-512-256" in str(capture(camera, auth=wanted, **LOGIN))
    assert camera.requests == [("/snapshot.jpg", None)]


def test_digest_only_never_sends_the_password(camera):
    camera.auth = ("basic",)
    assert "does not offer Digest" in str(capture(camera, auth="digest", **LOGIN))
    assert camera.requests == [("/snapshot.jpg", None)]


@pytest.mark.parametrize("auth", ["basic", "digest"])
def test_a_wrong_or_missing_password_is_named(camera, auth):
    camera.auth = (auth,)
    for result in (capture(camera, secret="wrong", **LOGIN), capture(camera)):
        assert "HTTP 401. Check camera.http.username and password" in str(result)


def test_a_password_in_the_query_reaches_the_camera_and_no_message():
    with IpCamera() as camera:
        settings = {"url": camera.url + "?pw={password}", "secret": "s&cret", "password": {"env": "UNREAD"}}
        assert isinstance(capture(camera, **settings), Capture)
        assert camera.requests[0][0] == "/snapshot.jpg?pw=s%26cret"
    message = str(capture(camera, **settings))
    assert "refused or dropped" in message and "cret" not in message


def test_a_redirect_is_reported_and_not_followed(camera):
    assert "points to '/snapshot.jpg'" in str(capture(camera, camera.url.replace("snapshot.jpg", "moved")))
    assert len(camera.requests) == 1


def test_a_wrong_path_is_named(camera):
    assert "HTTP 404. Check the snapshot's path" in str(capture(camera, camera.url.replace("snap", "")))


def test_the_machines_proxy_is_not_used(camera, monkeypatch):
    with IpCamera() as proxy:
        monkeypatch.setenv("http_proxy", proxy.url.removesuffix("/snapshot.jpg"))
        monkeypatch.setenv("no_proxy", "")
        assert isinstance(capture(camera), Capture) and not proxy.requests


def test_the_first_picture_of_an_mjpeg_stream_is_taken(camera):
    camera.behaviour = "mjpeg"
    assert shows(capture(camera), sky_picture(0))


def test_https_is_verified_unless_that_is_turned_off(tmp_path):
    authority = Authority(tmp_path / "authority")
    with IpCamera(tls=authority.issue("camera")) as camera:
        assert "no trusted certificate" in str(capture(camera))
        assert isinstance(capture(camera, ca_file=authority.file), Capture)
        assert isinstance(capture(camera, verify_tls=False), Capture)


def test_a_silent_camera_is_given_up_on(camera):
    camera.behaviour = "hang"
    assert "does not answer" in str(capture(camera, timeout_s=0.2))


def test_an_endless_answer_is_cut_off(camera):
    camera.behaviour = "endless"
    assert "sent over 64 MB" in str(capture(camera))


@pytest.mark.parametrize("suffix", [".jpg", ".png"])
def test_a_large_picture_is_reduced(camera, suffix):
    camera.snapshot = lambda: encode(np.zeros((2200, 1200, 3), np.uint8), suffix)
    assert capture(camera).images[0].shape == (550, 300, 3)


@pytest.mark.parametrize(
    "content",
    [b"", b"<html>Log in</html>", encode(sky_picture())[:700], encode(sky_picture(size_px=2))],
    ids=["empty", "page", "truncated", "tiny"],
)
def test_what_is_no_picture_of_a_sky_is_rejected(camera, content):
    camera.snapshot = lambda: content
    assert isinstance(capture(camera), BadPicture)


@given(suffix=st.sampled_from([".jpg", ".png"]), at=st.integers(0, 900), damage=st.binary(max_size=8))
def test_a_damaged_picture_is_decoded_or_rejected(camera, suffix, at, damage):
    whole = encode(sky_picture(), suffix)
    camera.snapshot = lambda: whole[:at] + damage + whole[at + 4 :]
    assert isinstance(capture(camera), Capture | BadPicture)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"url": "file:///snapshot.jpg"}, "http://HOST/PATH"),
        ({"url": "127.0.0.1/snapshot.jpg"}, "http://HOST/PATH"),
        ({"url": "http://127.0.0.1:port/"}, "http://HOST/PATH"),
        ({"url": "http://user:pw@127.0.0.1/"}, "not in the address"),
        ({"url": "http://127.0.0.1/", "username": "viewer"}, "both username and password"),
    ],
)
def test_an_address_that_cannot_work_is_refused_in_the_site_file(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        HttpCamera(**settings)


def test_an_unexpected_error_in_a_driver_closes_it_and_becomes_a_message():
    class Broken:
        closed = False

        def capture(self):
            raise KeyError("ExposureTime")

        def close(self):
            self.closed = True

    result = answer(driver := Broken())
    assert isinstance(result, SunaheadError) and "ExposureTime" in str(result) and driver.closed
