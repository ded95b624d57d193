"""GPX comes back as it was, but for its positions; and damaged GPX gets an InputError."""

import pickle
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape, quoteattr

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kalmanlib as kl
from kalmanlib._tracks import gpx

COUNT, BAD = 12, 5
POINTS = "".join(
    f"""
  <trkpt x:lat="1" x:note='> lat="2"' lon = '{120.01 if k == BAD else 120}'  lat="{45 + k / 1e4}">
   <time>
     2024-05-14T08:00:{2 * k:02}Z </time><x:time>1999-01-01T00:00:00Z</x:time><fix>3D</fix>
   <extensions><a xmlns="urn:a"><trkpt lat="3" lon="4"/>R&amp;D</a></extensions></trkpt>"""
    for k in range(COUNT)
)
DOCUMENT = f"""<?xml version="1.0" encoding="utf-8" standalone="yes"?>
<!-- é <trkpt lat="5" lon="6"> --><?note a?>
<gpx version="1.1" creator="A &amp; B" xmlns="http://www.topografix.com/GPX/1/1" xmlns:x="urn:x">
 <metadata><link href="a?b=1&amp;c=2"/><link href="b"/>
  <bounds minlat="0" minlon="0" maxlat="0" maxlon="0"/></metadata>
 <wpt lat="44" lon="119.5"/>
 <trk><name><![CDATA[<é>]]> &#233;</name><trkseg>{POINTS}
 </trkseg><trkseg/></trk>
</gpx>
"""
OWN_TAGS = "gpx|metadata|link|bounds|wpt|trk|name|trkseg|trkpt|time|fix|extensions"
VARIANTS = {
    "plain": DOCUMENT,
    "windows": DOCUMENT.replace("\n", "\r\n"),
    "prefixed": re.sub(rf"(</?)({OWN_TAGS})\b", r"\1g:\2", DOCUMENT).replace(
        'xmlns="h', 'xmlns:g="h'
    ),
    "1.0": re.sub("</?metadata>", "", DOCUMENT).replace("GPX/1/1", "GPX/1/0"),
    "route": re.sub("</?trkseg/?>", "", DOCUMENT).replace("trkpt", "rtept").replace("trk>", "rte>"),
}


def without_positions(text):
    return re.sub(r"""lon = '[^']*'  lat="[^"]*"|(min|max)l..="[^"]*\"""", "", text)


def round_trip(data, folder):
    (folder / "in.gpx").write_bytes(data)
    (track := kl.clean_track(folder / "in.gpx")).write(folder / "out.gpx")
    return track, (folder / "out.gpx").read_bytes().decode()


@pytest.mark.parametrize("name", VARIANTS)
def test_only_the_positions_and_the_bounds_change(name, tmp_path):
    track, written = round_trip(VARIANTS[name].encode(), tmp_path)
    assert (track.outliers.tolist(), track.cautions) == ([BAD], [])
    assert set(track.to_frame()["track"]) == {"<é> é"}
    assert without_positions(written) == without_positions(VARIANTS[name])
    root = ElementTree.fromstring(written)
    points = [p for p in root.iter() if "{urn:x}note" in p.attrib]
    places = [(float(p.get("lat")), float(p.get("lon"))) for p in points]
    assert_allclose(places, track.to_frame()[["lat", "lon"]], 0, 1e-9)
    bounds = [float(value) for value in root.find(".//{*}bounds").attrib.values()]
    assert_allclose(bounds, [44, 119.5, *np.max(places, axis=0)], 0, 1e-9)


@given(text=st.text(st.characters(categories=["L", "N", "P", "S", "Zs"])))
def test_any_text_survives(text, tmp_path_factory):
    document = DOCUMENT.replace('"A &amp; B"', quoteattr(text)).replace("R&amp;D", escape(text))
    _, written = round_trip(document.encode(), tmp_path_factory.mktemp("gpx"))
    assert without_positions(written) == without_positions(document)


SCRAPS = [b"", b"<", b">", b'"', b"&", b"\xff", b"\0", b"nan", b"1e999", b"-", b"9999", b"<trkpt/>"]
SCRAPS += [b"<trkseg>", b"</trk>", b"<hdop>inf</hdop>", b"<time>now</time>", b"<time/>", b"+25:00"]
BOUNDARIES = [found.end() for found in re.finditer(rb"""[>"'Z]""", DOCUMENT.encode())]


@settings(max_examples=300)
@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, len(DOCUMENT)) | st.sampled_from(BOUNDARIES),
            st.sampled_from([0, 0, 1, 4, 40]),
            st.sampled_from(SCRAPS),
        ),
        min_size=1,
        max_size=3,
    )
)
@pytest.mark.filterwarnings("ignore::kalmanlib.KalmanlibWarning")
def test_a_damaged_document_is_refused_or_written_well_formed(edits, tmp_path_factory):
    data = DOCUMENT.encode()
    for start, length, scrap in edits:
        data = data[:start] + scrap + data[start + length :]
    with suppress(kl.InputError):
        _, written = round_trip(data, tmp_path_factory.mktemp("gpx"))
        assert len(list(ElementTree.fromstring(written).iter())) > COUNT


@pytest.mark.parametrize("depth", [gpx.MAX_DEPTH, 200_000])
def test_deep_nesting_is_refused(depth, tmp_path):
    document = DOCUMENT.replace("<wpt", "<a>" * depth + "</a>" * depth + "<wpt")
    with pytest.raises(kl.InputError, match="over 100 deep"):
        round_trip(document.encode(), tmp_path)


def test_times_with_and_without_zones(tmp_path):
    document = DOCUMENT.replace("08:00:00Z", "10:00:00+02:00").replace("08:00:02Z", "08:00:02.000")
    track, _ = round_trip(document.encode(), tmp_path)
    expected = pd.date_range("2024-05-14 08:00", periods=COUNT, freq="2s", tz="UTC")
    assert track.to_frame().index.tolist() == expected.tolist()


@pytest.mark.skipif(not shutil.which("gpsbabel"), reason="needs gpsbabel")
@pytest.mark.parametrize("from_a_table", [False, True])
def test_gpsbabel_reads_the_output(from_a_table, tmp_path):
    track, _ = round_trip(DOCUMENT.encode(), tmp_path)
    if from_a_table:
        track = kl.clean_track(track.to_frame()[["lat", "lon"]].assign(who="R&D <1>"), by="who")
        track.write(tmp_path / "out.gpx")
    command = "gpsbabel -t -i gpx -f out.gpx -o unicsv -F out.csv"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    table = pd.read_csv(tmp_path / "out.csv").dropna(subset="Time")
    assert_allclose(table[["Latitude", "Longitude"]], track.to_frame()[["lat", "lon"]], 0, 1e-6)


def test_a_saved_track_still_writes_its_document(tmp_path):
    track = pickle.loads((Path(__file__).parents[1] / "formats/gpx_track_1.pickle").read_bytes())
    assert (track.outliers.tolist(), round(track.distance, 1)) == ([5], 122.2)
    track.write(tmp_path / "out.gpx")
    root = ElementTree.parse(tmp_path / "out.gpx")
    assert root.findtext(".//{*}name") == "é"
    assert_allclose([float(p.get("lon")) for p in root.findall(".//{*}trkpt")], 120, 0, 1e-6)
    track.plot()
