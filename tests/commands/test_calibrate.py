import shutil

import pytest
from PIL import Image

from sunahead.config.lens import Lens
from sunahead.config.loading import load_site
from sunahead.errors import SunaheadError
from sunahead.files.frames import read_frame
from sunahead.imaging.rectify import Rectifier
from support.commands import run_command
from support.recordings import record, site_at

SITE = """\
# Roof of hall 2
version: 1
site: {name: roof, latitude: 40, longitude: 0}
plant:
  dc_kw: 100  # from the data sheet
forecast:
  model: models/mine.bundle
"""


def run(*arguments):
    return run_command("calibrate", *arguments)


def write_power(path, power):
    rows = [
        f"{time_s:.0f};{1000 * kw:.0f};{500 * kw:.0f}"
        for time_s, kw in zip(power.times_s, power.values, strict=True)
    ]
    path.write_text("\n".join(["time;total (W);east (W)", *rows]))
    return path


@pytest.fixture(scope="module")
def clear(tmp_path_factory):
    truth = site_at(lens=Lens(horizon_radius=0.45, north_deg=70), tilt_deg=25, azimuth_deg=210)
    return record(tmp_path_factory.mktemp("clear"), truth)


@pytest.fixture
def site_file(tmp_path):
    (tmp_path / "site.yaml").write_text(SITE)
    return tmp_path / "site.yaml"


def test_a_copy_elsewhere_has_the_fit_and_everything_else_as_it_was(clear, site_file, tmp_path):
    out, power = tmp_path / "new" / "roof.yaml", write_power(tmp_path / "power.csv", clear.power)
    result = run(
        "--site", site_file, "--images", clear.folder, "--power", power, "--power-column", 2, "--out", out
    )
    site = load_site(out)
    assert site.camera.lens.north_deg == pytest.approx(70, abs=1)
    assert site.plant.azimuth_deg == pytest.approx(210, abs=8)
    assert site.forecast.model == tmp_path / "models" / "mine.bundle"
    assert out.read_text().startswith(SITE[: SITE.index("forecast")])
    assert site_file.read_text() == SITE
    assert "Residual  0." in result.output
    assert 0.5 < Rectifier(site)(read_frame(clear.frames[20], site)).visible.mean() < 0.8
    with Image.open(tmp_path / "new" / "roof-fit.png") as picture:
        assert picture.width > picture.height


def test_the_forecaster_s_frames_are_put_on_the_meter_s_clock(site_file, tmp_path):
    truth = site_at(lens=Lens(horizon_radius=0.45))
    cloudy = record(tmp_path, truth, "broken", (8, 16), 200, ahead_s=420)
    power = write_power(tmp_path / "power.csv", cloudy.power)
    run("--site", site_file, "--images", tmp_path, "--power", power, "--power-column", 2, "--out", site_file)
    site, files = load_site(site_file), cloudy.frames[0]
    assert Rectifier(site)(read_frame(files, site)).time_s == pytest.approx(
        files.time.timestamp() - 420, abs=60
    )


def test_a_truncated_frame_is_counted_and_a_mask_can_be_kept(clear, site_file, tmp_path):
    folder = shutil.copytree(clear.folder, tmp_path / "frames")
    broken = sorted(folder.iterdir())[9]
    broken.write_bytes(broken.read_bytes()[:900])
    site_file.write_text(SITE + "camera: {mask: drawn.png}\n")
    result = run("--site", site_file, "--images", folder, "--out", site_file, "--keep-mask")
    assert f"frames skipped: 1. First: {broken}" in result.output
    assert load_site(site_file).camera.mask.name == "drawn.png"
    assert not (tmp_path / "site-mask.png").exists()


def test_power_alone_gives_the_plant_and_leaves_the_camera(clear, site_file, tmp_path):
    site_file.write_text(
        SITE.replace("forecast:", "  tilt_deg: 25\n  azimuth_deg: 30\nforecast:")
    )  # from south
    run(
        "--site",
        site_file,
        "--power",
        write_power(tmp_path / "power.csv", clear.power),
        "--power-column",
        2,
        "--out",
        site_file,
    )
    site = load_site(site_file)
    assert site.plant.azimuth_deg == pytest.approx(210, abs=10)
    assert site.camera.lens is site.camera.mask is None
    assert (tmp_path / "site-fit.png").exists()


def test_a_lens_is_provisional_only_until_a_longer_recording(clear, site_file, tmp_path):
    (short := tmp_path / "short").mkdir()
    for files in clear.frames[12:18]:
        shutil.copy(files.paths[0], short)
    assert "provisional" in run("--site", site_file, "--images", short, "--out", site_file).output
    assert load_site(site_file).camera.lens.uncertainty_deg > 0
    assert load_site(site_file).version == 2  # version 1 has no such key
    assert load_site(site_file).camera.mask is None
    run("--site", site_file, "--images", clear.folder, "--out", site_file)
    assert load_site(site_file).camera.lens.uncertainty_deg is None


def test_a_refusal_writes_nothing(clear, site_file, tmp_path):
    folder = tmp_path / "frames"
    folder.mkdir()
    shutil.copy(clear.frames[20].paths[0], folder)
    with pytest.raises(SunaheadError, match="seen in 1 of 1 frames"):
        run("--site", site_file, "--images", folder, "--out", site_file)
    assert site_file.read_text() == SITE
    assert sorted(path.name for path in tmp_path.iterdir()) == ["frames", "site.yaml"]
