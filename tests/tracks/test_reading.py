"""Files in, files out, and the command."""

import json
import pickle
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose

import kalmanlib as kl
from kalmanlib._cli.main import main
from kalmanlib._tracks import gpx

COUNT, BAD = 30, 12
TIMES = pd.date_range("2024-05-14 23:59:40", periods=COUNT, freq="2s", tz="UTC")
# Due north at 45 degrees, where 1e-4 degrees are 11.113 m.
TRUE_LAT, SPEED = 45 + 1e-4 * np.arange(COUNT), 11.113 / 2
LON = np.where(np.arange(COUNT) == BAD, 120.01, 120.0)
TABLE = pd.DataFrame({"time": TIMES, "lat": TRUE_LAT, "lon": LON})
NAME = "=1+1 <b>&$\\x$"


def gpx_text(timed=True, prolog="", name="walk"):
    points = "".join(
        f'<trkpt lat="{lat}" lon="{lon}"><ele>{k}</ele>'
        + (f"<time>{time:%Y-%m-%dT%H:%M:%SZ}</time>" if timed else "")
        + f"<extensions><h:hr>{100 + k}</h:hr></extensions></trkpt>"
        for k, (time, lat, lon) in enumerate(TABLE.itertuples(index=False))
    )
    return (
        f'{prolog}<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1" xmlns:h="urn:h">'
        f"<trk><name>{name}</name><trkseg>{points}</trkseg><trkseg/></trk></gpx>"
    )


def assert_cleaned(track):
    frame = track.to_frame()
    assert track.outliers.tolist() == [BAD]
    assert_allclose(frame[["lat", "lon"]], np.c_[TRUE_LAT, np.full(COUNT, 120)], 0, 2e-6)
    assert_allclose(frame["speed"], SPEED, 0.01)
    assert track.distance == pytest.approx(2 * SPEED * (COUNT - 1), rel=0.002)
    assert track.cautions == []


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "walk.gpx").write_text(gpx_text())

    def call(line):
        return main(line.split()), *capsys.readouterr()

    return call


UNIX = 1715731180 + 2 * np.arange(COUNT)
SPELLINGS = {
    "plain": TABLE,
    "indexed": TABLE.set_index("time"),
    "unnamed index": TABLE.set_index("time").rename_axis(None),
    "movebank": TABLE.set_axis(["timestamp", "location-lat", "location-long"], axis=1),
    "ais": TABLE.set_axis(["BaseDateTime", "LAT", "LON"], axis=1).iloc[:, ::-1].assign(x=1, y=2),
    "units": TABLE.set_axis(["Time (UTC)", "Latitude (°)", "gpsLng"], axis=1).assign(note="a b"),
    "unix": TABLE.assign(time=UNIX),
    "unix ms": TABLE.drop(columns="time").assign(gps_time=1000 * UNIX),
    "minutes": TABLE.drop(columns="time").assign(**{"time (min)": np.arange(COUNT) / 30}),
    "timeMs": TABLE.drop(columns="time").assign(timeMs=2000 * np.arange(COUNT)),
    "microseconds": TABLE.drop(columns="time").assign(**{"time (us)": 2e6 * np.arange(COUNT)}),
    "time_ns": TABLE.drop(columns="time").assign(time_ns=2 * 10**9 * np.arange(COUNT)),
    "seconds": TABLE.assign(time=2 * np.arange(COUNT)),
    "UTC": TABLE.drop(columns="time").assign(UTC=TIMES.strftime("%H%M%S").astype(int)),
    "packed time": TABLE.assign(time=(TIMES + pd.Timedelta("11h")).strftime("%H%M%S.00")),
    "signs of degrees": TABLE.assign(lat=[f"{lat:.4f}°" for lat in TRUE_LAT]),
    "x in degrees": TABLE.set_axis(["time", "y (deg)", "x (deg)"], axis=1),
    "polars": polars.DataFrame({"time": UNIX, "lat": TRUE_LAT, "lon": LON}).with_columns(
        polars.from_epoch("time")
    ),
    "clock": TABLE.assign(time=TIMES.strftime("%H:%M:%S")),
    "day and clock": TABLE.assign(day=TIMES.strftime("%d/%m/%Y"), time=TIMES.strftime("%H:%M:%S")),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_usual_names_and_times(name):
    assert_cleaned(kl.clean_track(SPELLINGS[name]))


def test_a_european_table_with_other_names(tmp_path):
    table = TABLE.set_axis(["Zeit", "a", "b"], axis=1)
    table.to_csv(path := tmp_path / "t.csv", sep=";", decimal=",", index=False)
    with pytest.raises(kl.InputError, match="--columns"):
        kl.clean_track(path)
    assert_cleaned(kl.clean_track(path, columns=["a", "b"]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "iso-8859-1"])
def test_gpx_keeps_its_other_fields(encoding, tmp_path):
    prolog = f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>'
    (path := tmp_path / "walk").write_text(gpx_text(True, prolog, "é &lt;b&gt;"), encoding)
    assert_cleaned(track := kl.clean_track(path))
    assert track.to_frame().index.tolist() == TIMES.tolist()
    track.write(tmp_path / "out.gpx")
    root = ElementTree.parse(tmp_path / "out.gpx")
    assert root.findtext(".//{*}trk/{*}name") == "é <b>"
    point = root.findall(".//{*}trkpt")[BAD]
    assert float(point.get("lon")) == pytest.approx(120, abs=2e-6)
    assert (float(point.findtext("{*}ele")), point.findtext(".//{urn:h}hr")) == (BAD, "112")


def test_a_segment_without_times_counts_steps(tmp_path):
    (path := tmp_path / "walk.gpx").write_text(gpx_text(timed=False))
    track = kl.clean_track(path)
    assert track.outliers.tolist() == [BAD]
    assert track.to_frame()["speed"].isna().all()
    assert "without times" in str(track)
    track.write(tmp_path / "out.geojson")
    track.write(tmp_path / "out.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (gpx_text()[:-30], "not a readable GPX"),
        ("", "not a readable GPX"),
        ("<gpx/>", "no points"),
        (gpx_text(True, '<!DOCTYPE gpx [<!ENTITY a "text">]>', "&a;"), "entities"),
        (gpx_text().replace('lat="45.0"', 'lat="95"'), "fix 1: 95.0 is no latitude"),
        (gpx_text().replace('lat="45.0"', 'lat="north"'), "not a readable GPX"),
        (gpx_text() + " " * 10**4, "the limit"),
    ],
    ids=range(7),
)
def test_bad_gpx_is_refused(text, message, tmp_path, monkeypatch):
    monkeypatch.setattr(gpx, "MAX_BYTES", 10**4)
    (path := tmp_path / "bad.gpx").write_text(text)
    with pytest.raises(kl.InputError, match=message):
        kl.clean_track(path)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.assign(lat=LON, lon=TRUE_LAT), "row 1, column 'lat'.*swapped"),
        (TABLE.assign(lon=LON + 400 * (LON > 120)), "row 13, column 'lon'.*no longitude"),
        (TABLE.assign(lat=np.inf), "not finite"),
        (TABLE.assign(latitude=1.0), "could each be the lat"),
        (TABLE.assign(time="noon"), "not a time"),
        (TABLE.assign(lat=np.nan), "the column 'lat' is empty"),
        (TABLE.assign(lat="45° E"), "row 1, column 'lat'.*no latitude"),
        (TABLE[:0], "no fixes"),
        ([1, 2], "path or a DataFrame"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(kl.InputError, match=message):
        kl.clean_track(table)


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert "needs pyproj: pip install 'kalmanlib[track]'" in run("track walk.gpx")[2]


def test_the_command(run, tmp_path):
    status, out, _ = run("track walk.gpx -o out.csv --plot out.png")
    assert status == 0
    assert "1 rejected" in out
    assert "1,877.1 m as recorded, 322.3 m cleaned" in out
    table = pd.read_csv("out.csv")
    assert list(table)[:8] == [
        *("time", "lat", "lon", "speed", "sd", "outlier", "observed_lat", "observed_lon")
    ]
    assert table["observed_lon"].tolist() == LON.tolist()
    assert (tmp_path / "out.png").stat().st_size
    assert "overwrite" in run("track walk.gpx -o walk.gpx")[2]
    assert "is for tables" in run("track walk.gpx --by name")[2]


@pytest.mark.parametrize("command", ["analyze", "filter", "fit"])
def test_other_commands_point_here(command, run):
    assert "use kalmanlib track" in run(f"{command} walk.gpx")[2]


def test_groups_keep_their_order_and_their_names(run):
    other = TABLE.assign(lon=-3.0, who="b")
    pd.concat([TABLE.assign(who=NAME), other]).sort_index(kind="stable").to_csv("two.csv")
    for output in ("out.csv", "out.gpx", "out.geojson"):
        assert run(f"track two.csv --by who -o {output}")[0] == 0
    table = pd.read_csv("out.csv")
    assert_allclose(table["lon"], [120, -3] * COUNT, 0, 2e-6)
    assert table["who"].tolist() == ["'" + NAME, "b"] * COUNT
    assert [n.text for n in ElementTree.parse("out.gpx").findall(".//{*}name")] == [NAME, "b"]
    assert kl.clean_track("out.gpx").to_frame().index[:COUNT].tolist() == TIMES.tolist()
    with open("out.geojson") as file:
        line, _, *points = json.load(file)["features"]
    assert line["properties"] == {"who": NAME}
    assert_allclose(line["geometry"]["coordinates"][0], [120, 45], 0, 2e-6)
    assert [k for k, point in enumerate(points) if point["properties"]["outlier"]] == [2 * BAD]


def test_the_picture_has_equal_scales_and_marks_the_rejected(tmp_path):
    (panel,) = kl.clean_track(TABLE).plot(tmp_path / "track.png", title=NAME).axes
    lines = {line.get_label(): line.get_xydata() for line in panel.lines}
    assert panel.get_aspect() == 1
    assert len(lines["off the map"]) == 1
    assert np.ptp(lines["cleaned"][:COUNT, 1]) == pytest.approx(322.3, abs=0.5)


def test_metres_cannot_be_written_as_degrees(tmp_path):
    track = kl.clean_track(pd.DataFrame({"t": [1, 2], "x": [0, 3], "y": [0, 4]}))
    assert track.distance == 5
    with pytest.raises(kl.InputError, match="takes degrees"):
        track.write(tmp_path / "out.gpx")


def test_a_pickle_opens_in_a_fresh_process():
    saved = pickle.dumps(kl.clean_track(TABLE))
    assert b"kalmanlib._" not in saved
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).outliers)"
    assert subprocess.check_output([sys.executable, "-c", program], input=saved).strip() == b"[12]"


@pytest.mark.parametrize(
    "table",
    [
        TABLE.assign(**{"N/S": "S", "E/W": "W"}),
        TABLE.assign(lat_dir="S", lon_dir="W"),
        TABLE.assign(ns="s", ew="w"),
        TABLE.assign(LatitudeRef="South", LongitudeRef="West"),
        TABLE.assign(a="S", b="W")[["time", "lat", "a", "lon", "b"]],
        TABLE.set_axis(["time", "lat (°S)", "lon (°W)"], axis=1),
        TABLE.assign(lat=[f"{lat:.4f}° S" for lat in TRUE_LAT], lon=[f"W{lon}" for lon in LON]),
        TABLE.assign(lat=[f"45°00'{0.36 * k:.2f}\"S" for k in range(COUNT)], lon=-LON),
    ],
)
def test_hemispheres_give_the_signs(table, tmp_path):
    table.to_csv(tmp_path / "t.csv", index=False)
    frame = kl.clean_track(tmp_path / "t.csv").to_frame()
    assert_allclose(frame[["lat", "lon"]], np.c_[-TRUE_LAT, np.full(COUNT, -120)], 0, 2e-6)


def test_a_heading_is_no_hemisphere():
    assert_cleaned(kl.clean_track(TABLE.assign(heading="W")))


@pytest.mark.parametrize(
    ("clocks", "hours"),
    [
        (["06:00", "20:00", "21:00", "22:00", "23:00"], [0, 14, 15, 16, 17]),
        (["06:00", "20:00", "06:00", "14:00", "06:00"], [0, 14, 24, 32, 48]),
        (["02:00", "01:00", "00:00", "23:00", "22:00", "21:00", "20:00"], [6, 5, 4, 3, 2, 1, 0]),
    ],
)
def test_times_of_day_follow_the_rows(clocks, hours):
    track = kl.clean_track(pd.DataFrame({"time": clocks, "x": 3600.0 * np.array(hours), "y": 0}))
    assert_allclose(track.to_frame()["speed"], 1, rtol=1e-3)
    assert track.distance == pytest.approx(3600 * max(hours), rel=1e-3)


@pytest.mark.parametrize("step", [1.5, 30])
def test_columns_of_other_names_may_be_metres(step):
    table = pd.DataFrame({"time": TIMES, "px": step * np.arange(COUNT), "py": 3.0})
    track = kl.clean_track(table, columns=["px", "py"])
    assert track.distance == pytest.approx(step * (COUNT - 1), rel=0.01)
    assert "taken as metres" in str(track)


NOT_READ = {
    "NMEA": (Path(__file__).parent / "cases/logger.nmea").read_bytes(),
    "TCX": b'<?xml version="1.0"?>\n<TrainingCenterDatabase xmlns="urn:a"><Activities/>',
    "FIT": b"\x0e\x10\x0a\x08\x00\x01\x00\x00.FIT\x00\x00",
    "KML": b'<?xml version="1.0"?>\n<kml xmlns="urn:a"><Document/></kml>',
    "KMZ": b"PK\x03\x04" + bytes(26) + b"doc.kml",
    "Geolife .plt": b"Geolife trajectory\nWGS 84\n",
    "OziExplorer .plt": b"OziExplorer Track Point File Version 2.1\nWGS 84\n",
    "GeoJSON": b'{"type": "FeatureCollection", "features": []}',
    "JSON": b'[\n {"lat": 1, "lon": 2}]',
}


@pytest.mark.parametrize("name", NOT_READ)
def test_other_formats_are_refused_by_name(name, tmp_path):
    (path := tmp_path / "track").write_bytes(NOT_READ[name])
    with pytest.raises(kl.InputError, match=f"is an? {name} file.*(gpsbabel|pandas|--skip)"):
        kl.clean_track(path)


def test_the_advice_on_geolife_works(run, tmp_path):
    head = (
        "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,8\n0\n"
    )
    rows = (f"{a},{b},0,492,45426.9,{t:%Y-%m-%d,%H:%M:%S}\n" for t, a, b in TABLE.to_numpy())
    (tmp_path / "a.plt").write_text(head + "".join(rows))
    advice = run("track a.plt")[2].partition("table with ")[2]
    assert "1,877.1 m as recorded, 322.3 m cleaned" in run(f"track a.plt {advice}")[1]


def test_a_short_segment_gets_the_usual_longitudes():
    assert kl.clean_track(TABLE[:4].assign(lon=350)).to_frame()["lon"].tolist() == [-10] * 4


@pytest.mark.parametrize("suffix", ["gpx", "geojson"])
def test_microseconds_are_kept(suffix, tmp_path):
    kl.clean_track(TABLE.assign(time=TIMES + pd.Timedelta("1us"))).write(tmp_path / f"a.{suffix}")
    assert "2024-05-14T23:59:40.000001Z" in (tmp_path / f"a.{suffix}").read_text()


@pytest.mark.parametrize(
    ("table", "caution"),
    [
        (TABLE.set_axis(["time", "Y", "X"], axis=1), "taken as metres"),
        (pd.DataFrame({"time": TIMES, "x_km": UNIX - UNIX[0], "y_km": 0}), "taken as metres"),
        (pd.DataFrame({"time": TIMES, "X": 0.2 * np.arange(COUNT), "Y": 40}), "taken as metres"),
        (TABLE.assign(time=1000 * np.arange(COUNT)), "taken as seconds"),
        (TABLE.assign(time=45426 + np.arange(COUNT) / 43200), "taken as seconds"),
        (pd.concat([TABLE, TABLE.assign(lat=TRUE_LAT + 1)]), "--by"),
    ],
)
def test_a_doubtful_reading_gets_a_caution(table, caution):
    assert caution in str(kl.clean_track(table))
