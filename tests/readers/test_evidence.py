"""Nothing in a track file is guessed or dropped in silence, and usual layouts are read."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import linksim
from linksim import LinksimError
from linksim.plots.tracks import describe
from tests.helpers import run
from tests.readers.helpers import CASES, csv, read, read_warned, speeds

T = np.arange(6)


def test_a_height_is_used_and_other_columns_are_listed(tracked):
    track = read(tracked(CASES / "altitude_unrecognised.csv"))["track"]
    np.testing.assert_allclose([track[-1, 4], *speeds(track)[:1]], [80, 22.9], atol=0.05)
    lines, _ = describe(tracked(csv("t,x,y,battery,heading", T, T, 0, 90, 5)))
    assert "Columns left unused: 'battery', 'heading'." in lines


@pytest.mark.parametrize("heading", ["OSD.height [m]", "alt_msl", "hMSL", "Elev", "baroaltitude"])
def test_other_names_for_a_height(tracked, heading):
    assert read(tracked(csv(f"t,x,y,{heading}", T, T, 0, 2 * T)))["track"][-1, 4] == 10


@pytest.mark.parametrize("heading", ["antenna_height", "h", "Höhe", "elevation_angle", "down"])
def test_a_doubtful_height_is_named(tracked, heading):
    content = csv(f"t,x,y,{heading}", T, T, 0, 2 * T)
    assert "may hold the z" in read_warned(tracked(content))[1]
    assert not read(tracked(content, columns={"z": "none"}))["track"][:, 4].any()


def test_ngsim_is_in_feet_unless_a_key_says_otherwise(tracked):
    tracks, said = read_warned(tracked(CASES / "feet_no_unit.csv"))
    np.testing.assert_allclose(speeds(tracks["7"]), 15.24)
    assert "length_unit" in said
    np.testing.assert_allclose(
        speeds(read(tracked(CASES / "feet_no_unit.csv", length_unit="m"))["7"]), 50
    )


def test_each_track_is_judged_against_its_own_speeds(tracked):
    names, moving = np.repeat([*"abcd"], 6), np.repeat([0, 0, 0, 1], 6)
    content = csv(
        "id,t,x,y,speed (m/s)", names, [*T] * 4, moving * 33 * np.tile(T, 4), 400, 10 * moving
    )
    said = read_warned(tracked(content))[1]
    assert "('d')" in said and "3.3 times" in said and "length_unit" in said
    assert not read_warned(tracked(content, length_unit="ft"))[1]


def test_the_unit_of_speeds_is_found_and_named(tracked):
    content = csv("t,x,y,speed", T, 100 * T, 0, 360)
    assert "in km/h" in read_warned(tracked(content))[1]
    assert not read_warned(tracked(content, speed_unit="km/h"))[1]
    assert not read_warned(tracked(content.replace("speed", "speed_km_h")))[1]


def test_microseconds_are_not_taken_for_degrees(tracked):
    said = read_warned(tracked(csv("timestamp,x,y,vx,vy", 100_000 * T, T, 3, 10, 0)))[1]
    assert "time_unit" in said and "degrees" not in said


def test_milliseconds_without_a_unit_are_noticed(tracked):
    assert "time_unit" in read_warned(tracked(csv("t,x,y", 1000 * T, 10 * T, 0)))[1]


@pytest.mark.parametrize("keys", [{}, {"coordinates": "geographic"}])
def test_sumos_degrees_in_a_table(tracked, keys):
    tracks = read(tracked(CASES / "sumo_geo.csv", **keys))
    np.testing.assert_allclose(speeds(tracks["lorry"]), 12, atol=0.05)


def test_degrees_under_x_and_y_are_named(tracked):
    content = csv("t,x,y", T, (13.4 + 1.1e-4 * T).round(6), 52.5)
    assert "look like degrees" in read_warned(tracked(content))[1]
    assert not read_warned(tracked(content, coordinates="xy"))[1]
    assert "coordinates" in read_warned(tracked(CASES / "sumo_geo.csv", coordinates="xy"))[1]


@pytest.mark.parametrize("start_s", [0, 5])
def test_a_passenger_is_no_scatterer(start_s):
    changes = {"channel.tracks.file": CASES / "sumo_passengers.xml", "rx.track": "bus"}
    changes["channel.tracks.start_s"] = start_s
    log = run(linksim.Scenario.load(CASES / "follow.toml", changes))
    assert set(log.path_name.values) == {"line of sight", "person w", "person p1"}


RIDE = [(t, "bus", 5 * t, 0, "a_0") for t in range(9)]
RIDE += [(t, "p", *((5 * t, 0) if 2 < t < 6 else (10 + 20 * (t > 5), 3)), "") for t in range(9)]


@pytest.mark.parametrize("layout", ["lanes", "no lanes", "two groups"])
def test_a_passenger_in_a_table_is_absent_while_aboard(tracked, layout):
    header, rows = "timestep_time,vehicle_id,vehicle_x,vehicle_y,vehicle_lane", sorted(RIDE)
    if layout == "no lanes":
        rows = [(*row[:4], "") for row in rows]
    if layout == "two groups":
        header += ",person_id,person_x,person_y"
        rows = [(*r, "", "", "") if r[4] else (r[0], "", "", "", "", *r[1:4]) for r in rows]
    scenario = tracked(csv(header, *zip(*rows, strict=True)))
    person, bus = sorted(read(scenario).values(), key=len)
    assert len(bus) == 9 and person[:, :2].T.tolist() == [[0, 1, 2, 6, 7, 8], [1, 0, 0] * 2]


def test_vehicles_and_people_in_one_table(tracked):
    tracks = read(tracked(CASES / "xml2csv_people.csv"))
    assert {name: each[0, 5] for name, each in tracks.items()} == {"car": 10, "person walker": 1}


def test_a_window_in_the_files_own_clock_is_the_same_in_both_formats(tracked):
    scenarios = [
        tracked(CASES / f"sumo_late_start.{kind}", start_at=6, end_at="7.00")
        for kind in ("xml", "csv")
    ]
    first, second = (read(each)["car"] for each in scenarios)
    np.testing.assert_allclose(first, second, atol=1e-9)
    assert first[[0, -1], 0].tolist() == [0, 1]
    lines, rows = describe(scenarios[0])
    assert "reads 5.00 at 0 s" in " ".join(lines) and rows[1][-1] == "6.00"


@pytest.mark.parametrize("start", ["2020-01-01T00:00:19Z", "2020-01-01T01:00:19+01:00"])
def test_a_window_may_be_a_date(cli, start):
    shown = cli("tracks", CASES / "smart_recording.gpx", "--set", f"start_at={start}")
    assert "from 0 to 3 s" in shown.out


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start_at": "noon"}, "start_at: 'noon' is not a time like"),
        ({"start_at": 6, "start_s": 1}, "not both"),
        ({"start_at": 7, "end_at": 6}, "end_at must be later"),
    ],
)
def test_a_bad_window_is_refused(tracked, keys, message):
    with pytest.raises(LinksimError, match=message):
        read(tracked(CASES / "sumo_late_start.xml", **keys))


@pytest.mark.parametrize("keys", [{"start_s": 13 * 3600}, {"start_at": "13:00:00"}])
def test_sumos_clock_times_late_in_the_day(tracked, keys):
    steps = "".join(
        f'<timestep time="{hour:02}:00:0{t}"><vehicle id="{hour}" x="{9 * t}" y="0"/></timestep>'
        for hour in (0, 13)
        for t in range(3)
    )
    tracks = read(tracked(f"<fcd-export>{steps}</fcd-export>", **keys))
    assert tracks["13"][:, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(("tag", "name"), [("<name>car</name>", "car"), ("", "track")])
def test_a_gpx_route_leaves_a_track_its_name(tracked, tag, name):
    content = (CASES / "smart_recording.gpx").read_text().replace("<name>car</name>", tag)
    content = content.replace("<trk>", f'<rte>{tag}<rtept lat="1" lon="2"/></rte><trk>')
    assert list(read(tracked(content, max_gap_s=20))) == [name]


@pytest.mark.parametrize(("encoding", "name"), [("Shift_JIS", "電車"), ("ISO-8859-1", "Müller")])
def test_xml_in_its_declared_encoding(tracked, encoding, name):
    content = (CASES / "smart_recording.gpx").read_text().replace("car", name)
    content = f'<?xml version="1.0" encoding="{encoding}"?>{content}'.encode(encoding)
    assert list(read(tracked(content, max_gap_s=20))) == [name]


def test_frames_need_their_rate(tracked):
    header = "recordingId,trackId,frame,xCenter,yCenter,xVelocity,yVelocity,lonVelocity,latVelocity"
    content = csv(header, 0, 4, T, 0.4 * T, 7, 10, 0, 10, 0)
    with pytest.raises(LinksimError, match="frame_rate_hz"):
        read(tracked(content))
    np.testing.assert_allclose(speeds(read(tracked(content, frame_rate_hz=25))["4"]), 10)
    assert "frame_rate_hz" in read_warned(tracked(content, frame_rate_hz=12.5))[1]


def test_pneumas_long_rows(tracked):
    steps = "".join(f"{38 + 1e-4 * t:.6f}; 23.7; 40.0; 0; 0; {t}; " for t in T)
    header = "track_id; type; traveled_d; avg_speed; lat; lon; speed; lon_acc; lat_acc; time"
    tracks = read(tracked(f"{header}\n1; Car; 55; 40; {steps}\n2; Bus; 55; 40; {steps}\n"))
    np.testing.assert_allclose([speeds(each) for each in tracks.values()], 11.1, atol=0.01)


def test_parquet(tracked, tmp_path, monkeypatch):
    assert read(tracked(CASES / "table.parquet"))["track"][:, 5].tolist() == [10] * 3
    when = pd.date_range("2024-03-31 00:59:58", periods=6, freq="500ms", tz="UTC")
    table = pd.DataFrame({"x": np.float32(0.1) * T.astype("f4"), "y": 0, "shape": [[1]] * 6})
    for index in (when, when - when[0]):
        track = read(tracked(table.set_index(index.rename("time")).to_parquet()))["track"]
        np.testing.assert_allclose(track[:, 5], 0.2, rtol=1e-5)
    with pytest.raises(LinksimError, match="damaged Parquet"):
        read(tracked(table.to_parquet()[:-20]))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(LinksimError, match="extra `parquet`"):
        read(tracked(CASES / "table.parquet"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CASES / "ns2.tcl", "an ns-2 mobility script.*read from CSV"),
        (CASES / "ns2.txt", "an ns-2 mobility script"),
        (CASES / "other_xml.plist", "<plist> is not GPX"),
        (CASES / "sumo_wide.csv", "numbered columns.*one row for each"),
        ("t,x1,y1,x2,y2\n0,0,0,0,3\n1,9,0,5,3", "numbered columns.*one row for each"),
        (CASES / "gnsslogger.txt", "GnssLogger.*read from CSV"),
        (CASES / "drive.nmea", "NMEA.*read from CSV"),
        (CASES / "paths.json", "JSON.*read from CSV"),
        (CASES / "one_time.gpx", "all times are equal"),
        ('<?xml version="1.0"?><kml/>', "seems to be KML"),
        (b"MATLAB 5.0 MAT-file\0\0", "a MATLAB file"),
    ],
    ids=lambda value: str(value)[-14:],
)
def test_a_refusal_says_what_the_file_is(tracked, content, message):
    with pytest.raises(LinksimError, match=message):
        read(tracked(content))


@pytest.mark.parametrize("content", ["<fcd-export><vehicle/>", "<a/>", "a,b\n1,2", b"PAR1 cut"])
def test_a_refused_file_is_closed_while_its_error_lives(tracked, monkeypatch, content):
    """Windows cannot replace an open file, and a notebook keeps the last error."""
    scenario, opened, real = tracked(content), [], Path.open
    monkeypatch.setattr(Path, "open", lambda *a, **k: opened.append(real(*a, **k)) or opened[-1])
    with pytest.raises(LinksimError) as refusal:
        read(scenario)
    assert refusal.value and opened and all(file.closed for file in opened)


def test_a_log_without_notes_is_still_described(tracked):
    scenario = tracked(CASES / "table.parquet")
    tables = scenario._tables()
    for name in [name for name in tables if name.endswith("_notes")]:
        del tables[name]
    assert describe(scenario)[1][1][:2] == ["track", "3"]


def test_a_spreadsheets_dates_are_named_and_the_cure_works(tracked):
    with pytest.raises(LinksimError, match='time_unit to "day"'):
        read(tracked(CASES / "spreadsheet_dates.csv"))
    track = read(tracked(CASES / "spreadsheet_dates.csv", time_unit="day"))["track"]
    np.testing.assert_allclose(speeds(track), 12.5, rtol=0.02)  # its last digit is 9 ms


def test_a_doctype_is_passed_over(tracked):
    content = '<!DOCTYPE gpx SYSTEM "absent.dtd">' + (CASES / "smart_recording.gpx").read_text()
    assert list(read(tracked(content, max_gap_s=20))) == ["car"]


def test_the_vehicles_lengths_show_a_copy_of_ngsim_in_metres(tracked):
    tracks, said = read_warned(tracked(CASES / "ngsim_metres.csv"))
    np.testing.assert_allclose(speeds(tracks["1"]), 10)
    assert 'length_unit to "m"' in said
    in_feet = (CASES / "ngsim_metres.csv").read_text().replace("4.54", "14.9")
    np.testing.assert_allclose(speeds(read_warned(tracked(in_feet))[0]["1"]), 3.048)
    assert "cannot confirm" in " ".join(describe(tracked(in_feet, length_unit="ft"))[0])


def test_a_z_that_may_point_down_is_named(tracked):
    for content in (CASES / "px4_local.csv", csv("t,x,y,z", T, 5 * T, 0, -2 * T)):
        assert "z_points" in read_warned(tracked(content))[1]
        np.testing.assert_allclose(read(tracked(content, z_points="down"))["track"][:, 7], 2)
        np.testing.assert_allclose(read(tracked(content, z_points="up"))["track"][:, 7], -2)


def test_the_earths_curve_is_named_with_an_origin_that_levels_the_window(tracked):
    said = read_warned(tracked(CASES / "long_level.csv", start_s=860))[1]
    assert "lowers z by 285 m" in said
    origin = json.loads(re.search(r"origin_deg = (\[.*?\])", said)[1])
    track = read(tracked(CASES / "long_level.csv", start_s=860, origin_deg=origin))["track"]
    np.testing.assert_allclose(track[:, 4], 800, atol=1)
    assert not read_warned(tracked(CASES / "long_level.csv"))[1]
