import json
import struct
from functools import reduce
from operator import xor

import numpy as np
import pytest

import jade_torch as jt
from jade_torch.toolkit.locating.earth import to_geographic
from jade_torch.toolkit.locating.route import Route
from jade_torch.toolkit.readers.clock import iso
from jade_torch.toolkit.readers.logs import read_log

START, HOME = 1_780_000_000, np.array([-33.9, -70.6, 0])
RING, SOURCE = jt.Array.uca(5, 0.35), np.array([500, 700, 0])


def at(seconds):
    """Where a car is that turns left on a circle at 15 m/s, and its compass heading."""
    turn = np.asarray(seconds) / 60
    return 900 * np.stack([np.sin(turn), 1 - np.cos(turn), 0 * turn], -1), 90 - np.degrees(turn)


def fixes(seconds):
    places, heading = at(seconds)
    return zip(START + seconds, *to_geographic(places, HOME).T[:2], heading % 360, strict=True)


def gpx(rows):
    points = (f'<trkpt lat="{y}" lon="{x}"><time>{iso(t)}</time></trkpt>\n' for t, y, x, _ in rows)
    return f'<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>{"".join(points)}</trkseg></trk></gpx>'


def nmea(rows):
    def sentence(body):
        return f"${body}*{reduce(xor, body.encode()):02X}\r\n"

    def rmc(t, y, x, course):
        clock, day = iso(t)[11:22].replace(":", ""), iso(t)[8:10] + iso(t)[5:7] + iso(t)[2:4]
        y, x = (100 * int(-each) + 60 * (-each % 1) for each in (y, x))
        return sentence(f"GPRMC,{clock},A,{y:.5f},S,0{x:.5f},W,29.2,{course:.2f},{day},,")

    return "A,3354.0*1F\n" + sentence("GPRMC,,V,,,,,,,,,") + "".join(rmc(*row) for row in rows)


def gpsd(rows):
    reports = [{"class": "VERSION"}, {"class": "TPV", "mode": 1, "lat": 1, "lon": 2}]
    fixed = {"class": "TPV", "mode": 2, "speed": 15}
    reports += [fixed | {"time": iso(t), "lat": y, "lon": x, "track": c} for t, y, x, c in rows]
    return "".join(json.dumps(report) + "\n" for report in reports)


def phone(rows):
    lines = (f"{t * 1e9:.0f},{t - START},3,{c},54,{x},{y}\n" for t, y, x, c in rows)
    header = "time,seconds_elapsed,bearingAccuracy,bearing,speed (km/h),longitude,latitude\n"
    return f"{header}{(START - 99) * 10**9},0,,,,0,0\n{''.join(lines)}"


def spreadsheet(rows):
    lines = (f"{iso(t)[:10]};{iso(t)[11:19]};{y};{x};{c}\r\n" for t, y, x, c in rows)
    return "\ufeffDrive 3\r\nDate;Time (UTC);Lat [°];Lon [°];Heading\r\n" + "".join(lines).replace(
        ".", ","
    )


WRITERS = [gpx, nmea, gpsd, phone, spreadsheet]


@pytest.mark.parametrize("cut", [0, 25], ids=["whole", "cut short"])
@pytest.mark.parametrize("write", WRITERS)
def test_every_format_gives_the_same_route(write, cut, tmp_path):
    text = write(fixes(np.arange(30.0)))
    (tmp_path / "log").write_bytes(text[: len(text) - cut * (2 if write is gpx else 1)].encode())
    route, when = Route(read_log(tmp_path / "log")), np.array([3.5, 20.25])
    places, heading = at(when)
    assert route.log.is_utc
    assert len(route.heading) == 30 - bool(cut)
    np.testing.assert_allclose(
        route.places_at(START + when)[:, :2], to_geographic(places, HOME)[:, :2], atol=1e-6
    )
    np.testing.assert_allclose(route.angles_at(route.heading, START + when), heading, atol=0.02)
    assert any("cut short" in note or "damaged" in note for note in route.log.notes) == bool(cut)


def written(tmp_path, text):
    (tmp_path / "log.csv").write_bytes(text.encode())
    return read_log(tmp_path / "log.csv")


@pytest.mark.parametrize(
    "text",
    [
        "x,y,heading\n0,0,90\n10,0,0\n",
        "\ufeffName;X (cm);Y (cm);Heading [deg]\r\nA;0,0;0,0;90,0\r\n#2;1000,0;0,0;0,0\r\n",
        "# east north up yaw_rad\n0 0 0 0\n10 0 0 1.57079633\n",
        "x in m,y in m,heading in deg\n0,0,90\n10,0,0\n",
        "x in km,y,rad heading\n0,0,1.57079633\n0.01,0,0\n",
        "easting in UTM,northing in UTM,heading\n0,0,90\n10,0,0\n",
        "x (in),y (in),heading,fix\n0,0,90,1\n7,7,7,0\n393.7007874,0,0,1\n",
        "# positions in mm\nx,y,heading accuracy,heading\n0,0,1,90\n10000,0,1,0\n",
        "x,y,heading magnetic,heading true\nkm,km,deg,deg\n0,0,80,90\n0.01,0,350,0\n",
    ],
)
def test_poses_are_read_as_people_write_them(text, tmp_path):
    route = Route(written(tmp_path, text))
    np.testing.assert_allclose(route.log.places, [[0, 0, 0], [10, 0, 0]])
    np.testing.assert_allclose(route.heading, [90, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("heading,time_ms,heading accuracy\n350,0,2\n10,1500,2\n", 0),
        ("time (milliseconds),course,heading\n0,7,350\n1500,7,10\n", 0),
        ("minutes elapsed,heading\n0,350\n0.025,10\n", 0),
        ("time,heading\n23:59:59,350\n0:00:00.5,10\n", 0),
        ("timestamp,course\n1700000000.5,350\n1700000002,10\n", 1_700_000_000.5),
        ("timestamp,heading\n1700000000000,350\n1700000001500,10\n", 1_700_000_000),
        ("time,heading\n2023-11-14T23:13:20+01:00,350\n2023-11-14T22:13:21.5Z,10\n", 1_700_000_000),
    ],
)
def test_times_are_read_in_their_own_unit(text, first, tmp_path):
    route = Route(written(tmp_path, text))
    np.testing.assert_allclose(route.log.columns["time"] - first, [0, 1.5])
    assert (route.heading.tolist(), route.log.is_utc) == ([350, 10], first > 0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,heading a,heading b\n0,1,2\n", "could both be the heading"),
        (
            "time,heading\n" + "".join(f"{100 * n},5\n" for n in range(20)),
            "unit of 'time' is unclear",
        ),
        ("time (days),heading\n0,5\n1,6\n", "convert it to seconds"),
        ("time,heading_mils\n0,5\n1,6\n", "convert it to seconds or degrees"),
        ("time,heading\n12/25/2025 10:00,5\n", "ISO 8601"),
        ("time,heading\n0,5\n1\n2,5\n", "line 3 does not have 2 cells"),
        ("lat,lon\n4807.038,1131.0\n", "decimal degrees"),
        ("lat,lon\n48°07'N,11\n", "not a number"),
        ("time,x,y,yaw\n" + "".join(f"{n},0,{9 * n},0\n" for n in range(9)), "rename that column"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cure(text, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        Route(written(tmp_path, text))


@pytest.mark.parametrize("columns", ["course,speed", "course,b", "a,b"])
def test_a_course_is_held_while_the_vehicle_stands(columns, tmp_path, rng):
    speed = np.repeat([0, 12, 0, 12], 30)
    places = np.outer(speed.cumsum(), [0.6, 0.8, 0]) + rng.normal(0, 0.5, (120, 3))
    course = np.where(speed, 36.87, rng.uniform(0, 360, 120))
    rows = np.c_[range(120), to_geographic(places, HOME)[:, :2], course, speed]
    np.savetxt(
        tmp_path / "log.csv", rows, "%.8f", ",", header=f"time,lat,lon,{columns}", comments=""
    )
    off = abs((Route(read_log(tmp_path / "log.csv")).heading - 36.87 + 180) % 360 - 180)
    assert off.max() < (1e-6 if "speed" in columns else 8)


def test_a_tunnel_is_no_straight_road_but_a_stop_is_a_stop(tmp_path):
    time = np.r_[0:20, 80:100]
    for x, expected in [(15 * time, np.nan), (15 * np.r_[0:20, 19:39], 285)]:
        log = written(
            tmp_path, "t,x,y\n" + "".join(f"{t},{e},0\n" for t, e in zip(time, x, strict=True))
        )
        np.testing.assert_equal(Route(log).places_at(np.array([50.0]))[0, 0], expected)


def frames(seconds, rng, gaussian):
    """A KrakenSDR's frames of a second each, which begin at these times."""
    places, heading = at(seconds + 0.5)
    east, north, _ = (SOURCE - places).T
    for second, wave in zip(
        seconds, RING.steering(heading - np.degrees(np.arctan2(east, north)), 0), strict=True
    ):
        header, milliseconds = bytearray(1024), 1000 * (START + second + 1) + rng.integers(30)
        fields = 0x2BF7B95A, 5, 299_792_458, 200, 200, milliseconds, 32
        struct.pack_into("<I24xI8xQ8xQI4xQ20xI", header, 0, *fields)
        struct.pack_into("<II", header, 236, 1, 1)
        samples = np.outer(wave, gaussian(rng, 200)) + 0.05 * gaussian(rng, 5, 200)
        yield header + samples.astype("<c8").tobytes()


@pytest.fixture
def drive(tmp_path, rng, gaussian):
    """Frames of which a third are lost, and a log that begins half a minute before them."""
    seconds = np.r_[0:15, 35:60]
    (tmp_path / "drive.iqf").write_bytes(b"".join(frames(seconds, rng, gaussian)))
    (tmp_path / "drive.gpx").write_text(gpx(fixes(np.arange(-30.0, 70))))
    return seconds


def test_the_manuals_drive_goes_from_frames_and_a_track_to_a_map(
    jade, drive, tmp_path, pytestconfig
):
    page = (pytestconfig.rootpath / "docs" / "places.md").read_text("utf-8")
    for line in (
        line for line in page.splitlines() if line.startswith("jade") and "drive." in line
    ):
        command, _, target = line.removeprefix("jade ").partition(" > ")
        done = jade(command)
        assert done.status == 0, done.err
        (tmp_path / (target or "out.txt")).write_text(done.out)
    estimates = [json.loads(line) for line in (tmp_path / "drive.jsonl").read_text().splitlines()]
    np.testing.assert_allclose([each["time"] for each in estimates], drive + 0.5, atol=0.05)
    assert estimates[-1]["utc"][:21] == iso(START + 59.5)[:21]
    features = json.loads((tmp_path / "map.geojson").read_text())["features"]
    kinds = {each["properties"]["kind"]: each["geometry"]["coordinates"] for each in features}
    assert kinds.keys() == {"position", "95% ellipse", "route", "bearing"}
    np.testing.assert_allclose(kinds["position"], to_geographic(SOURCE, HOME)[1::-1], atol=5e-5)
    assert kinds["95% ellipse"][0][0] == kinds["95% ellipse"][0][-1]


def test_clocks_are_matched_or_their_alignment_is_told(jade, drive, tmp_path):
    words = "estimate drive.iqf --uca 5 --radius 0.35 --window 1s --format jsonl"
    turned = [json.loads(line) for line in jade(f"{words} --heading drive.gpx").out.splitlines()]
    east, north, _ = (SOURCE - at(drive + 0.5)[0]).T
    found = np.array([each["sources"][0]["bearing"] for each in turned])
    np.testing.assert_allclose(found, np.degrees(np.arctan2(east, north)) % 360, atol=1)

    late = f"--start-time {iso(START + 3600)}"
    (tmp_path / "late.jsonl").write_text(jade(f"{words} {late}").out)
    for command in (f"{words} {late} --heading drive.gpx", "locate late.jsonl --poses drive.gpx"):
        error = jade(command).err
        assert all(
            text in error for text in ("do not overlap", iso(START - 30), iso(START + 3600)[:18])
        )
    lines = (json.dumps({k: v for k, v in each.items() if k != "utc"}) for each in turned)
    (tmp_path / "bare.jsonl").write_text("\n".join(lines)[:-40])
    told = jade("locate bare.jsonl --poses drive.gpx").err
    assert "taken to start with the first row" in told
    assert "cut short" in told


@pytest.mark.parametrize(
    ("first", "into_log"), [("23:59:30", 40), ("00:00:15", -5), ("01:00:00", 0)]
)
def test_times_of_day_meet_a_clock_unless_they_are_of_another_zone(first, into_log, tmp_path):
    start = np.datetime64(f"2026-01-01T{first}")
    route = Route(written(tmp_path, f"time,heading\n{first},0\n{str(start + 99)[11:]},9\n"))
    time = np.array([0.5, 1.5])
    when, _ = route.aligned(time, 20_000 * 86_400 + 10 + time)
    np.testing.assert_allclose(when, time + into_log)


def test_a_sigmf_capture_dates_its_samples_and_a_start_time_any_others(
    jade, tmp_path, rng, gaussian
):
    y = gaussian(rng, 300, 1) * RING.steering(40, 20)
    y.astype("<c8").tofile(tmp_path / "a.sigmf-data")
    captures = [
        {"core:sample_start": 100 * n, "core:datetime": iso(START + 60 * n)} for n in (0, 2)
    ]
    about = {"core:datatype": "cf32_le", "core:num_channels": 5, "core:sample_rate": 100}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps({"global": about, "captures": captures}))

    def seconds(source, **options):
        dates = np.array([each.utc for each in jt.estimate_recording(source, RING, 1, **options)])
        return (dates - np.datetime64(START, "s")) / np.timedelta64(1, "s")

    assert seconds(tmp_path / "a.sigmf-meta", window=100).tolist() == [0.5, 1.5, 120.5]
    assert seconds(tmp_path / "a.sigmf-meta")[[1, 201]].tolist() == [0.01, 120.01]
    assert seconds(y, sample_rate=100, combine=True, start_time=iso(START)).tolist() == [1.5]
    with pytest.raises(ValueError, match="needs a rate"):
        seconds(y, start_time=iso(START))
    table = jade("estimate a.sigmf-meta --uca 5 --radius 0.35 --window 1s --format csv").out
    assert [line.split(",")[-1] for line in table.splitlines()[:2]] == ["utc", iso(START + 0.5)]


def test_a_table_of_bearings_places_each_target_and_keeps_its_names(jade, tmp_path):
    names, sites = ["007", "$x^$", "#1"], np.array([[0, 0, 0], [900, 0, 0], [0, 900, 0.0]])
    rows = [
        f"{name},{target},{y},{x},{np.degrees(np.arctan2(*(place - site)[:2]))},3\n"
        for target, place in {"fox": SOURCE, "01": SOURCE / 2}.items()
        for name, site, (y, x, _) in zip(names, sites, to_geographic(sites, HOME), strict=True)
    ]
    (tmp_path / "b.csv").write_text(
        "station,collar,lat,lon,bearing,bearing error\n" + "".join(rows)
    )
    fox, other = json.loads(jade("locate b.csv --format json --plot plan.png").out)["positions"]
    assert (fox["target"], other["target"]) == ("fox", "01")
    np.testing.assert_allclose(
        [fox["position"][:2], other["position"][:2]], np.outer([1, 0.5], SOURCE[:2]), atol=0.2
    )
    features = json.loads(jade("locate b.csv --format geojson").out)["features"]
    assert {each["properties"].get("name") for each in features} == {None, *names}
    (tmp_path / "b.csv").write_text("x,y,azimuth\n0,0,30\n5,0,330\n")
    assert "rename that column to bearing" in jade("locate b.csv").err


def test_a_table_of_bearings_is_taken_as_it_is_written(jade, tmp_path):
    def located(text, flags="--format jsonl"):
        (tmp_path / "b.csv").write_text(text)
        return jade(f"locate b.csv {flags}")

    rows = "x,y,bearing,bearing error\n0,0,45,1\n1000,0,315,1\n500,2000,{}\n"
    blank, stated = (json.loads(located(rows.format(f"180,{e}")).out) for e in ("", 10))
    assert blank == stated
    for unknown in ("999,1", "180,-1"):
        assert "leave an unknown one blank" in located(rows.format(unknown)).err
    south = json.loads(located("lat (S),lon (W),bearing\n33,70,45\n33,69.98,315\n").out)
    assert (south["latitude"], south["longitude"]) == pytest.approx((-32.9916, -69.99), abs=1e-4)
    utm = located("t,easting,northing,bearing\n0,0,4984003,45\n1,1000,4984003,315\n", "")
    assert "4984503" in utm.out
    assert "stay in one place" in utm.err


def test_a_krakens_own_log_places_each_of_its_channels(jade, tmp_path):
    seconds, lines = np.arange(40.0), []
    for hertz, place in {433_000_000: SOURCE, 434_000_000: -SOURCE}.items():
        bearing = np.degrees(np.arctan2(*(place - at(seconds)[0]).T[:2]))
        lines += [
            f"{t * 1000:.0f}, {(b - c) % 360}, 5, -50, {hertz}, UCA, 9, car, "
            f"{y}, {x}, {c}, {c}, GPS, R\n"
            for b, (t, y, x, c) in zip(bearing, fixes(seconds), strict=True)
        ]
    (tmp_path / "log.csv").write_text("".join(sorted(lines))[:-60])
    found = json.loads(jade("locate log.csv --bearing-error 3 --format json").out)["positions"]
    places = {each["frequency"]: each["position"][:2] for each in found}
    np.testing.assert_allclose([places[433e6], places[434e6]], [SOURCE[:2], -SOURCE[:2]], atol=1)
