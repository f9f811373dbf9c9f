from dataclasses import fields, replace

import numpy as np
import pytest

from sunahead.config.mqtt import MqttSettings
from sunahead.errors import SunaheadError
from sunahead_train.data import store
from sunahead_train.data.split import days_trained_on, split_days, split_for_export
from sunahead_train.data.store import open_days, write_day
from support.training import wavy_day


@pytest.mark.parametrize("camera", [True, False])
def test_a_day_comes_back_unchanged_and_mapped(tmp_path, camera):
    day = replace(wavy_day(camera=camera), power_middles_s=wavy_day().times_s + 30)
    write_day(tmp_path, day)
    (back,) = open_days([tmp_path])
    assert (back.name, back.site) == ("demo/2025-05-20", day.site)
    for field in fields(day)[2:]:
        np.testing.assert_array_equal(getattr(back, field.name), getattr(day, field.name))
        assert not getattr(back, field.name).flags.owndata


def test_a_day_from_another_clear_sky_model_gets_todays_index(tmp_path, monkeypatch):
    day = wavy_day()
    with monkeypatch.context() as patch:
        patch.setattr(store, "_clear_sky_sample", lambda _: 1.0)
        write_day(tmp_path, replace(day, index=day.index / 2, clear_sky=day.clear_sky * 2))
    (back,) = open_days([tmp_path])
    for name in ("index", "clear_sky", "power", "frames"):
        np.testing.assert_array_equal(getattr(back, name), getattr(day, name))


def test_addresses_stay_out_of_a_data_set(tmp_path):
    day = wavy_day(camera=False)
    site = day.site.model_copy(update={"mqtt": MqttSettings.from_url("mqtt://scada.invalid")})
    write_day(tmp_path, replace(day, site=site))
    assert b"scada" not in next(tmp_path.rglob("*.day")).read_bytes()


def test_sets_combine_but_no_day_counts_twice(tmp_path):
    write_day(tmp_path / "a", wavy_day(camera=False, name="west"))
    write_day(tmp_path / "b", wavy_day(camera=False, name="east"))
    days = open_days([tmp_path / "a", tmp_path / "b", tmp_path / "a"])
    assert [day.name for day in days] == ["east/2025-05-20", "west/2025-05-20"]
    write_day(tmp_path / "b", wavy_day(camera=False, name="west"))
    with pytest.raises(SunaheadError, match="both hold west/2025-05-20"):
        open_days([tmp_path / "a", tmp_path / "b"])


@pytest.mark.parametrize("kept", [0, 5, 100, 5000, -1])
def test_a_file_cut_short_is_refused(tmp_path, kept):
    write_day(tmp_path, wavy_day(camera=False))
    path = next(tmp_path.rglob("*.day"))
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(SunaheadError, match="damaged"):
        open_days([tmp_path])


def test_nobody_is_told_to_delete_a_file_that_never_was_a_day(tmp_path):
    (tmp_path / "power.csv").write_text("time,power_kw")
    with pytest.raises(SunaheadError, match="There is no data set at"):
        open_days([tmp_path / "power.csv"])


def test_an_empty_folder_and_a_newer_format_are_refused(tmp_path, monkeypatch):
    with pytest.raises(SunaheadError, match="dataset import"):
        open_days([tmp_path])
    with monkeypatch.context() as patch:
        patch.setattr(store, "FORMAT", store.FORMAT + 1)
        write_day(tmp_path, wavy_day(camera=False))
    with pytest.raises(SunaheadError, match="newer Sunahead"):
        open_days([tmp_path])


def named(site, count):
    return [replace(wavy_day(camera=False, name=site), date=f"2025-05-{n + 1:02}") for n in range(count)]


def test_a_fifth_of_each_site_is_held_out_but_never_its_only_day():
    training, validation = split_days(named("big", 10) + named("small", 2) + named("new", 1))
    assert [day.name for day in validation] == ["big/2025-05-03", "big/2025-05-08", "small/2025-05-02"]
    assert len(training) == 10 and not set(training) & set(validation)


def test_days_are_held_out_by_date_by_site_or_by_both():
    days = named("a", 2) + named("b", 2)
    for names, expected in ((["2025-05-01"], [0, 2]), (["b"], [2, 3]), (["a/2025-05-02"], [1])):
        assert split_days(days, names)[1] == [days[number] for number in expected]
    with pytest.raises(SunaheadError, match="no day or site 'c'"):
        split_days(days, ["c"])
    with pytest.raises(SunaheadError, match="no day to train on"):
        split_days(days, ["a", "b"])


def test_export_scores_on_days_that_it_does_not_fine_tune_on_while_there_are_any():
    old, new = wavy_day("2025-05-20"), wavy_day("2025-05-21")
    assert split_for_export([old, new], {"training_days": [new.name]}) == ([new], [old])
    assert split_for_export([old, new], {"training_days": ["elsewhere/2020-01-01"]}) == ([old], [new])
    assert split_for_export([old], {"training_days": [old.name]}) == ([old], [old])


def test_a_fine_tuned_model_has_seen_its_parents_days():
    assert days_trained_on({"training_days": ["a"], "start": {"training_days": ["b"], "start": None}}) == {
        "a",
        "b",
    }


def test_a_folder_of_sets_is_not_taken_for_one(tmp_path):
    write_day(tmp_path / "test", wavy_day())
    with pytest.raises(SunaheadError, match="no data set"):
        open_days([tmp_path])
