"""Users' tracks: every way of saving a file gives the same motion, and no glitch a Doppler."""

import gzip
import warnings

import numpy as np
import pytest

import linksim
from linksim import LinksimError, LinksimWarning
from linksim.readers import files
from tests.helpers import (
    assert_doppler_is_the_slope_of_the_phase,
    assert_same_rows,
    gains,
    run,
    shared,
)
from tests.readers.helpers import read

TIMES = np.arange(9) * 0.25
ROWS = [(t, "a", -20 + 30 * t, 25.5, 1.5) for t in TIMES]
ROWS += [(t, "b", 20 - 10 * t - 2 * t * t, 35.25, 0.0) for t in TIMES[2:7]]


def text(header="time,id,x,y,z", rows=ROWS, time=str):
    return (
        "\n".join([header, *(",".join([time(row[0]), *map(str, row[1:])]) for row in rows)]) + "\n"
    )


def sumo(rows=ROWS, speed=1):
    steps = (
        f'<timestep time="{t}">'
        + "".join(
            f'<vehicle id="{n}" x="{x}" y="{y}" z="{z}" speed="{speed}"/>'
            for s, n, x, y, z in rows
            if s == t
        )
        + "</timestep>\n"
        for t in sorted({row[0] for row in rows})
    )
    return f'<?xml version="1.0"?>\n<!-- <other/> -->\n<fcd-export>\n{"".join(steps)}</fcd-export>'


CLEAN = text()
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces": CLEAN.replace(",", "   "),
    "title and blanks": "Time and x of run 3,,,,\n\n" + CLEAN.replace("\n", "\n,,,,\n\n"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "headings": text("Time (s), Vehicle_ID, X [m], Y [m], Z [m]"),
    "capitals": text("TIMESTAMP,TRACKID,POS_X,POS_Y,POS_Z"),
    "units row": text("t,id,x,y,z\ns,,m,m,m"),
    "unsorted": text(rows=ROWS[::-1]),
    "copied rows": text(rows=ROWS + ROWS[:3]),
    "milliseconds": text("time_ms,id,x,y,z", time=lambda t: f"{1000 * t:.0f}"),
    "kilometres": text(
        "time,id,x (km),y (km),z (km)", [(t, n, *np.divide(p, 1e3)) for t, n, *p in ROWS]
    ),
    "unix": text(time=lambda t: f"{1_700_000_000.1 + t:.2f}"),
    "unix ms": text(time=lambda t: f"{1_700_000_000_123 + 1000 * t:.0f}"),
    "clock": text(time=lambda t: f"09:10:{7 + t:05.2f}"),
    "iso": text(time=lambda t: f"2024-02-29T10:00:{t:05.2f}+01:00".replace(".00", "")),
    "local date": text(time=lambda t: f"01/02/2024 1:00:{t:05.2f} PM"),
    "gzip": gzip.compress(CLEAN.encode()),
    "sumo": sumo(),
    "sumo gzip": gzip.compress(sumo().encode()),
    "sumo utf-16": sumo().encode("utf-16"),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_as_people_save_it_gives_the_true_motion(tracked, content):
    tracks = read(tracked(content))
    assert list(tracks) == ["a", "b"]
    t = TIMES[2:7]
    expected = np.transpose(
        [t, t == 0.5, 20 - 10 * t - 2 * t * t, 35.25 + 0 * t, 0 * t, -10 - 4 * t]
    )
    np.testing.assert_allclose(tracks["b"][:, :6], expected, atol=1e-9)


def test_a_legacy_code_page_is_read_with_a_warning_or_by_its_key(tracked):
    content = CLEAN.replace(",b,", ",Müller,").encode("cp1252")
    with pytest.warns(LinksimWarning, match="line 11.*Windows-1252"):
        assert "Müller" in read(tracked(content))
    assert "Mьller" in read(tracked(content, encoding="cp1251"))


def test_explicit_columns_units_ids_and_window(tracked):
    columns = {"time": 1, "id": 2, "x": 3, "y": 4}
    tracks = read(
        tracked(text(""), columns=columns, length_unit="ft", ids=["a"], start_s=0.6, end_s=1.1)
    )
    np.testing.assert_allclose(tracks["a"][:, 0], np.array([0.5, 0.75, 1, 1.25]) - 0.6)
    np.testing.assert_allclose(tracks["a"][:, 5], 30 * 0.3048)
    assert list(tracks) == ["a"]


def test_clock_times_cross_midnight(tracked):
    content = "time,x,y\n23:59:58,0,0\n23:59:59,5,0\n00:00:00,10,0\n00:00:01,15,0"
    with pytest.warns(LinksimWarning, match="midnight"):
        np.testing.assert_allclose(read(tracked(content))["track"][:, 5], 5)


GEOGRAPHIC = [(t, 50 + 1e-4 * t, 4 + 2e-4 * t) for t in range(5)]
GPX = '<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>{}</trkseg></trk></gpx>'.format(
    "".join(
        f'<trkpt lat="{lat}" lon="{lon}"><ele>30</ele><time>2024-01-01T00:00:0{t}Z</time></trkpt>'
        for t, lat, lon in GEOGRAPHIC
    )
)


@pytest.mark.parametrize(
    "content",
    [
        text("t,Lat,Lng", GEOGRAPHIC),
        GPX,
        sumo([(t, "track", lon, lat, 0) for t, lat, lon in GEOGRAPHIC], 18),
    ],
    ids=["csv", "gpx", "sumo"],
)
def test_degrees_become_metres_east_and_north(tracked, content):
    """At 50° a degree of WGS 84 is 71,696 m of longitude and 111,229 m of latitude."""
    np.testing.assert_allclose(
        read(tracked(content))["track"][:, 5:7], [[14.339, 11.123]] * 5, rtol=1e-4
    )


def test_vehicles_come_and_go_without_rescaling_and_doppler_follows_phase(tracked):
    log = run(tracked(CLEAN, {"duration_s": 2.0, "frame_period_s": 1e-3}))
    inside = (log.time_s.values >= 0.5) & (log.time_s.values <= 1.5)
    np.testing.assert_allclose(np.abs(gains(log)), np.transpose([np.ones(2000), inside]))
    assert np.isnan(log.aoa_zenith_deg[:, 1]).values.tolist() == (~inside).tolist()
    assert_doppler_is_the_slope_of_the_phase(log, 0.1)


def test_a_track_is_present_at_both_ends_of_each_piece(tracked):
    rows = [(t, 20 * t, 30) for t in (0, 0.1, 0.2, 0.3, 0.7, 0.8, 0.9)]
    scenario = tracked(text("t,x,y", rows), {"duration_s": 1, "frame_period_s": 0.1}, max_gap_s=0.2)
    with pytest.warns(LinksimWarning, match="gap|no path"):
        assert np.flatnonzero(gains(run(scenario))[:, 0]).tolist() == [0, 1, 2, 3, 7, 8, 9]


def test_a_terminal_follows_a_track_that_covers_the_run(tracked):
    keys = {"rx.track": "a", "rx.track_offset_m": [0, 0, 2], "channel.line_of_sight": True}
    log = run(tracked(CLEAN, keys))
    np.testing.assert_allclose(log.rx_position_m[-1], [-20 + 30 * 0.00975, 25.5, 3.5])
    assert log.path_name.values.tolist() == ["line of sight", "b"]
    with pytest.raises(LinksimError, match=r"rx.track.*0.5 to 1.5 s"):
        run(tracked(CLEAN, keys | {"rx.track": "b"}))


def glitched(changes):
    x = 20.0 * np.arange(30)
    time = np.arange(30.0)
    for rows, (dt, dx) in changes.items():
        time[slice(*rows)] += dt
        x[slice(*rows)] += dx
    return text("t,x,y", list(zip(time, x, 0 * x, strict=True)))


@pytest.mark.parametrize(
    ("changes", "message", "pieces"),
    [
        ({(9, 10): (0, 900)}, r"1 point\(s\) jump .*line 11", 1),
        ({(9, 10): (0, 40)}, r"1 point\(s\) jump", 1),
        ({(0, 1): (0, 1e6)}, r"1 point\(s\) jump .*line 2\)", 1),
        ({(9, 30): (0, 300)}, r"1 point\(s\) jump", 2),
        ({(9, 10): (0, -20)}, r"1 point\(s\) repeat an old position", 1),
        ({(9, 10): (1, 0)}, r"2 point\(s\) give two positions", 1),
        ({(9, 30): (100, 0)}, r"1 point\(s\) follow a gap", 2),
    ],
)
def test_a_glitch_is_counted_and_never_becomes_velocity(tracked, changes, message, pieces):
    with pytest.warns(LinksimWarning, match=message):
        track = read(tracked(glitched(changes)))["track"]
    np.testing.assert_allclose(track[:, 5], 20)
    assert track[:, 1].sum() == pieces


def test_glitches_can_be_refused_instead(tracked):
    with pytest.raises(LinksimError, match="line 11"):
        read(tracked(glitched({(9, 10): (0, 900)}), glitches="refuse"))


def test_a_real_stop_is_no_glitch_and_stands_still(tracked):
    x = np.cumsum([0, 12, 8, 4, 0, 0, 0, 2, 4, 6, 8])
    track = read(tracked(text("t,x,y", [(t, at, 0) for t, at in enumerate(x)])))["track"]
    assert len(track) == 11 and not track[3:7, 5].any()


def test_decimal_commas_may_be_mixed_with_points_that_cannot_group(tracked):
    assert read(tracked("t;x;y\n0;1.5e-1;0\n0,5;4,15;0"))["track"][:, 2].tolist() == [0.15, 4.15]
    with pytest.raises(LinksimError, match=r"'1\.500' could be decimal"):
        read(tracked("t;x;y\n0;1.500;0\n0,5;4,15;0"))


def test_an_empty_column_of_ids_leaves_one_track(tracked):
    assert read(tracked("t,id,x,y\n0,,0,0\n1,,8,0"))["track"][:, 5].tolist() == [8, 8]


def test_an_id_that_numbers_the_rows_is_named(tracked):
    content = text(rows=[(t, 100 + i, *rest) for i, (t, _, *rest) in enumerate(ROWS[:9])])
    with pytest.warns(LinksimWarning, match="channel.tracks.columns.id"):
        assert list(read(tracked(content))) == ["track"]
    assert list(read(tracked(content, columns={"id": "none"}))) == ["track"]


BOMB = '<!DOCTYPE gpx [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]><gpx>&b;</gpx>'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2,3\n4,5,6", "no row of headings"),
        ("time,x,y\n", "no rows"),
        ("time,x,north_pole\n0,1,2", "columns.y"),
        ("time,x,y,lat,lon\n0,1,2,3,4", "channel.tracks.coordinates"),
        ("time,local_x,global_x,y\n0,1,2,3", "columns.x"),
        ("time,x [px],y [px]\n0,1,2", "length_unit"),
        ("time,x,y\n0,1,2\n1,oops,2", "line 3: 'oops'"),
        ("time,x,y\n0,1,2\n1,inf,2", "line 3"),
        ("time,x,y\n0,1,5,2,5", "line 2, has more cells"),
        ('time,x,y\n0,"1,234",2\n1,"1,244",2', "channel.tracks.decimal"),
        ("time,x,y\n01/02/2024 23:59:59,0,0\n02/02/2024 00:00:01,1,0", "time_format"),
        ("time,x,y\n09:10,0,0\n09:11,1,0", "time_format"),
        ("time,lat,lon\n0,5012.3,412.7\n1,5012.4,412.7", "lines 2, 3"),
        (text("time,who,x,y,z"), "columns.id"),
        (text(time=lambda t: str(t / 1000)), "time_unit"),
        (BOMB, "entities"),
        ("<routes/>", "not GPX or SUMO"),
        (sumo()[:-40], "is not valid XML"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip"),
        (b"PK\x03\x04workbook", "Save the table as CSV"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_is_unclear_is_refused_with_its_cure(tracked, content, message):
    with pytest.raises(LinksimError, match=message):
        read(tracked(content))


def test_the_limits_on_size(tracked, monkeypatch):
    scenario = tracked(CLEAN)
    with open(scenario.channel.tracks.file, "ab") as file:  # noqa: PTH123
        file.truncate(101_000_000)
    with pytest.raises(LinksimError, match="limit of 100 MB"):
        read(scenario)
    monkeypatch.setattr(files, "MOST_POINTS", 10)
    with pytest.raises(LinksimError, match="limit of 10 points"):
        read(tracked(sumo()))
    assert list(read(tracked(sumo(), ids=["b"]))) == ["b"]


def test_a_log_repeats_without_the_file(tracked, tmp_path):
    first = linksim.Simulation(tracked(CLEAN, {"metrics": ["rate"]}, start_s=0.7)).run(
        tmp_path / "a.h5"
    )
    (tmp_path / "tracks.dat").unlink()
    assert_same_rows(first, run(tmp_path / "a.h5"))


@pytest.mark.parametrize(
    ("name", "keys", "count", "top_m_s"),
    [
        ("sumo_fcd_grid.xml", {}, 31, 17),
        ("train_halle.gpx", {}, 1, 50),
        ("train_brussels_gnss.csv", {"coordinates": "geographic"}, 1, 40),
        ("train_brussels_gnss.csv", {"coordinates": "xy"}, 1, 40),
    ],
)
def test_real_files_run(tracked, name, keys, count, top_m_s):
    changes = {"tx.position_m": [-40, -30, 10], "metrics": ["rate"]}
    scenario = tracked(shared(f"tracks/{name}").read_bytes(), changes, **keys)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinksimWarning)
        tracks = read(scenario)
    assert len(tracks) == count
    assert max(np.linalg.norm(table[:, 5:], axis=1).max() for table in tracks.values()) < top_m_s
    assert run(scenario).rate_bps_hz.min() > 1


def test_a_drawn_route_is_refused_for_its_lack_of_times(tracked):
    with pytest.raises(LinksimError, match="has no times"):
        read(tracked(shared("tracks/train_route_no_times.gpx").read_bytes()))
