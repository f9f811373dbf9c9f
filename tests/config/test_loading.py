import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunahead.config.loading import MAX_SITE_BYTES, load_site, parse_site
from sunahead.errors import SunaheadError

SITE = """\
version: 1
site:
  name: roof        # Süd
  latitude: 48.1
  longitude: 11.6
  timezone: Europe/Berlin
plant:
  dc_kw: 12.5
  azimuth_deg: 170
camera:
  mask: mask.png
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "site.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_site(path)

    return load


def refusal(load, content):
    with pytest.raises(SunaheadError) as caught:
        load(content)
    return str(caught.value)


def test_values_are_read_and_paths_start_beside_the_file(load, tmp_path):
    site = load(SITE)
    assert (site.site.latitude, site.plant.dc_kw, site.plant.azimuth_deg) == (48.1, 12.5, 170)
    assert site.camera.mask == tmp_path / "mask.png"


def test_the_stanford_file_loads(real_data):
    assert load_site(real_data / "stanford" / "site.yaml").camera.lens.centre == (0.487, 0.455)


@pytest.mark.parametrize(
    "content",
    [
        *(SITE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        SITE.replace("\n", "\r\n"),
        SITE.replace("\n", "\r"),
        SITE.replace("\n  ", "\n\xa0\xa0"),
        SITE.replace("plant:", "\t\nplant:"),
        SITE.replace("12.5", "1.25e1").replace("170", "'170'").replace("version: 1", 'version: "1"'),
        "---\n" + SITE + "forecast:\n  # futures: 8\n",
    ],
)
def test_files_as_editors_save_them_mean_the_same(load, content):
    assert load(content) == load(SITE)


@pytest.mark.parametrize("name", ["no", "2024", "1.10", "007", "2024-05-01"])
def test_a_name_stays_as_written(load, name):
    assert load(SITE.replace("roof", name)).site.name == name


def test_a_leading_zero_is_not_octal(load):
    assert load(SITE.replace("170", "070")).plant.azimuth_deg == 70


def test_aliases_and_merges_work(load):
    arrays = "  more_arrays: [&east {dc_kw: 3, azimuth_deg: 90}, {<<: *east, azimuth_deg: 270}]\ncamera:"
    west = load(SITE.replace("camera:", arrays)).plant.more_arrays[1]
    assert (west.dc_kw, west.azimuth_deg) == (3, 270)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("latitude", "lattitude", 4, "Did you mean latitude?"),
        ("azimuth_deg", "azimuth", 9, "Did you mean azimuth_deg?"),
        ("dc_kw", "DC-kW", 8, "Did you mean dc_kw?"),
        ("  azimuth_deg", "azimuth_deg", 9, "belongs under plant"),
        ("mask", "zzz", 11, "use one of: "),
        ("  longitude: 11.6\n", "", 2, "site.longitude is missing"),
        ("roof", "", 3, "site.name is missing"),
        ("48.1", "148.1", 4, "site.latitude is '148.1' but must be at most 90"),
        ("48.1", "48,1", 4, "no unit and no comma"),
        ("48.1", ".nan", 4, "plain number"),
        ("12.5", "12.5 kW", 8, "no unit"),
        ("12.5", "true", 8, "plain number"),
        ("Europe/Berlin", "Berlin", 6, "IANA name"),
        ("roof", "my roof", 3, "letters, digits"),
        ("azimuth_deg: 170", "dc_kw: 3", 9, "also set on line 8"),
        ("azimuth_deg: 170", "more_arrays: [{dc_kw: -1}]", 9, "plant.more_arrays[0].dc_kw"),
        ("mask: mask.png", "lens: {projection: fisheye}", 11, "'equisolid'"),
        ("mask: mask.png", "lens: {centre: [0.5, 0.5}", 11, "bracket"),
        ("mask: mask.png", "mask:mask.png", 10, "space after each colon"),
        ("mask.png", '"mask.png', 11, "quotation mark"),
        ("mask.png", '"C:\\Users\\mask.png"', 11, "single quotes"),
        ("mask.png", "!!python/name:os.getcwd", 11, "tag"),
        ("  dc_kw", "\tdc_kw", 8, "use spaces"),
        ("  azimuth_deg", "   azimuth_deg", 9, "indent"),
        ("version: 1", "version: 3\nnew_section: 1", 1, "upgrade Sunahead"),
        ("version: 1\n", "", 1, "`version: 2`"),
        ("camera:", "---\ncamera:", 10, "second YAML document"),
        (SITE, "# nothing\n", 1, "empty"),
        (SITE, "time,power\n1,2\n", 1, "not a site file"),
        ("roof", "ro\0of", 3, "not plain text"),
    ],
)
def test_a_mistake_gets_one_line_with_its_place_and_remedy(load, old, new, line, words):
    message = refusal(load, SITE.replace(old, new))
    assert f"site.yaml, line {line}: " in message
    assert words in message
    assert "\n" not in message


def test_several_mistakes_are_listed_in_order(load):
    lines = refusal(load, SITE.replace("48.1", "x").replace("mask:", "mosk:")).splitlines()
    assert ["line 4" in lines[0], "line 11" in lines[1], len(lines)] == [True, True, 2]


def test_a_value_in_a_legacy_code_page_is_refused(load):
    assert "line 11: a character is not UTF-8" in refusal(load, SITE.replace("mask.", "ü.").encode("cp1252"))


@pytest.mark.parametrize(
    "line",
    [
        "password: hunter2",
        "pasword: hunter2",
        "password:hunter2",
        "password: *hunter2",
        "password: !hunter2",
        "password: @hunter2",
        "password: {hunter2}",
        'password: "hunter2',
        "{password:hunter2}",
        "broker: mqtt://me:hunter2@127.0.0.1:x",
    ],
)
def test_a_password_is_never_quoted(load, line):
    assert "hunter2" not in refusal(load, f"{SITE}mqtt:\n  {line}\n")


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    with pytest.raises(SunaheadError, match="sunahead init"):
        load_site(tmp_path / "none.yaml")
    with pytest.raises(SunaheadError, match="Is a directory"):
        load_site(tmp_path)


@pytest.mark.parametrize(
    ("addition", "words"),
    [
        ("#" * MAX_SITE_BYTES, "limit of 64 kB"),
        ("a: " + "[" * 30000, "nested more than 16"),
        ("a: &a [*a]", "aliases"),
        ("a: &a {<<: *a}", "write it out"),
        ("a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)), "aliases"),
    ],
    ids=["size", "nesting", "alias loop", "merge loop", "alias growth"],
)
def test_limits(load, addition, words):
    assert words in refusal(load, SITE + addition)


PIECES = st.sampled_from([*":-[]{},&*!|>'\"#%?\\\t\n ~", ": ", "\n  ", "&a ", "*a", "<<: ", "null", "1e999"])


@given(st.lists(st.tuples(st.integers(0, len(SITE)), st.integers(0, 12), PIECES | st.text(max_size=4))))
def test_any_damage_loads_or_is_refused_with_a_line(tmp_path, edits):
    text = SITE
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
        try:
            parse_site(text, tmp_path / "site.yaml")
        except SunaheadError as error:
            assert ", line " in str(error)


@given(st.binary(max_size=200))
def test_any_bytes_raise_nothing_else(load, content):
    with contextlib.suppress(SunaheadError):
        assert load(SITE.encode() + content).version == 1


@given(st.floats(-90, 90), st.floats(1e-3, 1e7))
def test_numbers_survive_exactly(load, latitude, dc_kw):
    site = load(SITE.replace("48.1", repr(latitude)).replace("12.5", repr(dc_kw)))
    assert (site.site.latitude, site.plant.dc_kw) == (latitude, dc_kw)


def test_a_leading_tilde_that_names_no_user_is_part_of_the_file_name(tmp_path):
    site = parse_site(SITE.replace("mask.png", "~mask.png"), tmp_path / "site.yaml")
    assert site.camera.mask == tmp_path / "~mask.png"


def test_a_file_of_the_first_version_reads_as_one_of_the_second(load):
    first, second = load(SITE), load(SITE.replace("version: 1", "version: 2"))
    assert second.version == 2 and first.model_copy(update={"version": 2}) == second
