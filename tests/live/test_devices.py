"""Receivers, links and the log, each alone."""

import os
import socket
import time
from contextlib import suppress

import numpy as np
import pytest
import shapely
from helpers import free_port
from pymavlink.dialects.v20 import common as mavlink
from scipy.signal import welch
from sites import AREA, HOME, ZONE, written

import specarto_jax as sj
from specarto_jax.live import Battery, Flight
from specarto_jax.live.course import Course
from specarto_jax.live.journal import Journal, Progress
from specarto_jax.live.radios.hops import FRAME, RATE_HZ, plan_hops, spectrum
from specarto_jax.live.radios.piped import Piped
from specarto_jax.live.radios.radio import Heard
from specarto_jax.live.radios.rtl_tcp import RtlTcp
from specarto_jax.live.simulated.dongle import NOISE_DBFS, SimulatedDongle
from specarto_jax.live.site import FlightSite
from specarto_jax.live.telemetry import Fix, Track
from specarto_jax.live.vehicle import Vehicle
from specarto_jax.logs.bands import even_bands
from specarto_jax.missions.geography import SiteFiles

BANDS = even_bands("432M:438M", 12)
FLOOR_DB = NOISE_DBFS + 10 * np.log10(0.5 / 2.4)


def swept(carriers, bands=BANDS, lag_s=0.03, settle_s=0.06, gain_db=30):
    with SimulatedDongle(lambda: carriers, lag_s) as dongle:
        radio = RtlTcp(dongle.address, bands, gain_db, settle_s)
        heard = [radio.hear(np.arange(len(bands))) for _ in plan_hops(bands)]
        radio.close()
    return np.fmax.reduce([each.levels for each in heard]), heard, radio, dongle


def test_the_spectrum_is_welchs():
    samples = np.random.default_rng(0).integers(90, 170, 2 * 8 * FRAME, np.uint8)
    signal = ((samples - 127.5) / 127.5).view(complex)
    expected = np.fft.fftshift(welch(signal, 1, np.hanning(FRAME), noverlap=0, return_onesided=False)[1]) / FRAME
    away = np.abs(np.arange(FRAME) - FRAME // 2) > 2
    np.testing.assert_allclose(spectrum(samples.tobytes())[away], expected[away], rtol=1e-3)


@pytest.mark.parametrize("span, count", [("432M:438M", 12), ("88M:108M", 4), ("868M:868.3M", 20), ("430M:440M", 7)])
def test_every_hertz_of_every_band_is_heard_once_and_inside_the_flat_passband(span, count):
    bands, widths = even_bands(span, count), np.zeros(count)
    for hop in plan_hops(bands):
        for _, slices in hop.tunings:
            widths[hop.bands] += [(each.stop - each.start) * RATE_HZ / FRAME for each in slices]
            assert slices[0].start >= 0.15 * FRAME - 1 and slices[-1].stop <= 0.85 * FRAME + 1
    np.testing.assert_allclose(widths, bands[0].high_hz - bands[0].low_hz, atol=2000)


@pytest.mark.slow
def test_a_carrier_shows_in_its_own_band_alone_however_late_the_samples_come():
    levels, _, radio, dongle = swept([(432.75e6, -10), (435.3e6, -20)], lag_s=0.3, settle_s=None)
    expected = np.full(12, FLOOR_DB)
    expected[[1, 6]] = -10, -20
    np.testing.assert_allclose(levels, expected, atol=0.5)
    assert 0.3 < radio.settle_s < 0.7 and {(3, 1), (4, 328), (8, 0)} <= set(dongle.commands)


def test_without_settling_the_same_receiver_is_misread():
    assert swept([(432.75e6, -10)], lag_s=0.3, settle_s=0)[0][4] > FLOOR_DB + 20


def test_a_band_wider_than_the_tuner_is_summed_over_its_tunings():
    levels = swept([(432.2e6, -13), (434.9e6, -13)], even_bands("432M:438M", 2))[0]
    np.testing.assert_allclose(levels, [-10, NOISE_DBFS + 10 * np.log10(3 / 2.4)], atol=0.5)


@pytest.mark.parametrize("dbfs, kept", [(-0.3, [False, True, False]), (6, [False] * 3)])
def test_clipping_is_flagged_and_paints_no_other_band(dbfs, kept):
    levels, heard, _, _ = swept([(432.75e6, dbfs)])
    assert [each.clipped for each in heard] == [True, False, False, False] and np.isfinite(levels[:3]).tolist() == kept


def test_a_receiver_that_drops_the_connection_is_set_up_again():
    with SimulatedDongle(lambda: [(432.75e6, -10)]) as dongle:
        radio, window = RtlTcp(dongle.address, BANDS, 24, 0.06), np.arange(3)
        radio.hear(window)
        dongle.unplugged = True
        with pytest.raises(OSError):
            for _ in range(20):
                radio.hear(window)
        dongle.unplugged = False
        assert radio.hear(window).levels[1] == pytest.approx(-10 + 25.4 - 32.8, abs=0.3)
        assert list(dongle.commands).count((4, 254)) == 2 and radio.settings == "rtl_tcp at 25.4 dB"
        radio.close()


@pytest.mark.slow
@pytest.mark.parametrize("link_bit_s", [10e6, 30e6, 36e6])
def test_a_slow_link_never_puts_a_carrier_in_another_band(link_bit_s):
    levels = []
    with SimulatedDongle(lambda: [(432.75e6, -10)]) as dongle:
        dongle.link_bit_s = link_bit_s
        radio = RtlTcp(dongle.address, BANDS, 30, 0.06)
        with suppress(ConnectionError):
            while len(levels) < 12:
                levels.append(radio.hear(np.arange(12)).levels)
        radio.close()
    assert not (np.delete(np.reshape(levels, (-1, 12)), 1, 1) > FLOOR_DB + 3).any()
    assert link_bit_s < 36e6 or levels[0][1] == pytest.approx(-10, abs=0.5)


def test_a_link_that_is_too_slow_is_named():
    with SimulatedDongle(list) as dongle, pytest.raises(ConnectionError, match="must carry 38.4 Mbit/s"):
        dongle.link_bit_s = 10e6
        RtlTcp(dongle.address, BANDS, 30, 0.06).hear(np.arange(12))


@pytest.mark.parametrize("tuner, span, cause", [(5, "2400M:2406M", "R820T.*24 to 1766"), (1, "1150M:1156M", "E4000")])
def test_a_range_that_the_tuner_cannot_reach_is_refused_on_the_ground(tmp_path, tuner, span, cause):
    with (
        SimulatedDongle(list, tuner_type=tuner) as dongle,
        Flight(f"udpin:127.0.0.1:{free_port()}", dongle.address, span, 12, tmp_path, listen=True) as flight,
        pytest.raises(ValueError, match=cause),
    ):
        flight.prepare()
    assert not flight.log.exists()


@pytest.mark.parametrize(
    "row",
    [
        "2026-01-01, 10:00:00, 432000000, 433000000, 250000.00, 8, -50, -50, -20, -inf, -inf\n",
        "2026-01-01, 10:00:00.123456, 428000000, 433000000, 500000.00, 20" + ", -9" * 8 + ", -50, -20\n",
    ],
)
def test_piped_rows_count_at_the_middle_of_their_time_by_this_clock(row):
    source, sink = os.pipe()
    radio, window = Piped(source, BANDS), np.arange(12)
    os.write(sink, b"Found 1 device(s):\n" + row.encode())
    before = time.monotonic()
    assert radio.hear(window) is None  # it may have waited in the pipe
    time.sleep(0.6)
    os.write(sink, row.encode()[:30])
    os.write(sink, row.encode()[30:])
    after = time.monotonic()
    os.close(sink)
    heard = radio.hear(window)
    np.testing.assert_allclose(heard.levels, [-50, -20, *[np.nan] * 10])
    assert before + 0.25 < heard.at < after
    with pytest.raises(EOFError):
        radio.hear(window)
    os.close(source)


def test_a_reading_is_placed_between_two_fixes_but_not_across_a_gap():
    track = Track()
    for fix in (Fix(0, 179.9999, 10, 20), Fix(1, -179.9997, 10.0004, 24), Fix(9, 0, 0, 0)):
        track.add(fix)
    np.testing.assert_allclose(track.fix_at(0.5), (0.5, -179.9999, 10.0002, 22))
    assert track.fix_at(-1) is track.fix_at(5) is track.fix_at(10) is None


def test_a_line_cut_by_a_power_loss_is_counted_and_not_read(tmp_path):
    def log(count):
        journal = Journal(tmp_path, BANDS[:1])
        assert journal.begin("a receiver", lambda _: True) is None
        now = time.monotonic()
        for index in range(count):
            journal.add(Heard(now + index, np.array([-63.0 - index])), Fix(index, 9 + index / 1e4, 48, 30))
        journal.add(Heard(now + count, np.array([-70.0])), None)
        journal.save(Progress(10, 2, 1, 50, (9, 48), 30))
        journal.close()
        return journal

    path = log(5).path
    path.write_bytes(path.read_bytes() + b"2026-01-01T00:00:00.000+00:00,48.0,9.0,30.0,-6")
    journal, readings = log(3), sj.read(path)
    assert len(readings.values) == 8 and readings.values.max() == -63 and sum(readings.skipped.values()) == 3
    assert readings.bands[0].centre_hz == 432.25e6 and journal.saved().metres == 10


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_serial_autopilot_of_mavlink_1_is_answered_in_it(outing):
    ours, theirs = os.openpty()
    vehicle, codec = Vehicle(f"{os.ttyname(theirs)},57600", system=7), mavlink.MAVLink(None, 7, 1)
    vehicle.start()
    beat = codec.heartbeat_encode(2, 3, 0, 5, 4).pack(codec, force_mavlink1=True)
    outing.until(lambda: vehicle.link._port and os.write(ours, b"noise" + beat) and vehicle.telemetry.linked)
    asked = []
    outing.until(lambda: asked.extend(m for m in codec.parse_buffer(os.read(ours, 999)) or () if m.id == 66) or asked)
    vehicle.close()
    assert asked[0].target_system == 7 and asked[0].get_msgbuf()[0] == mavlink.PROTOCOL_MARKER_V1


@pytest.mark.parametrize("kind", ["udpout", "tcpin"])
def test_an_autopilot_that_waits_to_be_called_or_calls_in_is_heard_again_after_a_restart(outing, kind):
    port, codec = free_port(), mavlink.MAVLink(None, 7, 1)
    vehicle, beat = Vehicle(f"{kind}:127.0.0.1:{port}", system=7), codec.heartbeat_encode(2, 3, 0, 5, 4).pack(codec)
    vehicle.start()
    outing.callback(vehicle.close)
    for _ in range(2):
        with socket.socket(type=socket.SOCK_DGRAM if kind == "udpout" else socket.SOCK_STREAM) as peer:
            peer.settimeout(20)
            if kind == "udpout":
                peer.bind(("127.0.0.1", port))
                peer.connect(peer.recvfrom(999)[1])
            else:
                outing.until(lambda peer=peer: peer.connect_ex(("127.0.0.1", port)) == 0)
            before = vehicle.telemetry
            outing.until(lambda peer=peer, before=before: peer.send(beat) and vehicle.telemetry is not before)
            assert vehicle.telemetry.linked and codec.parse_buffer(peer.recv(9999))[0].get_srcSystem() == 245


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"vehicle": "/bin/true"}, "is no address"),
        ({"vehicle": "udpin:127.0.0.1:99999"}, "is no address"),
        ({"radio": "127.0.0.1"}, "neither rtl_tcp"),
        ({"span": "432:438"}, "--range lies beyond"),
        ({"span": "432M:432.01M"}, "too narrow"),
        ({"area": None}, "Give --area"),
        ({"area": (9, 48, 9, 48)}, "no extent"),
        ({"height_m": 0}, "--height"),
        ({"battery": Battery(minutes=0.4)}, "--minutes"),
        ({"mission": "mission.csv"}, "Add --listen"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_opened(tmp_path, options, cause):
    settings = {
        "vehicle": "tcp:127.0.0.1:1",
        "radio": "rtl_tcp://127.0.0.1:1",
        "span": "432M:438M",
        "area": (9, 48, 9.01, 48.01),
    }
    with pytest.raises(ValueError, match=cause):
        Flight(**settings | options, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_written_is_found_before_the_flight(outing):
    outing.vehicle()
    flight = Flight(outing.copter.address, outing.radio, "1M:2M", 1, outing.area / "out", listen=True)
    with pytest.raises(OSError), flight:
        flight.prepare()


def test_the_moves_are_made_to_fit_a_long_slanting_strip(tmp_path):
    strip = shapely.LineString([(0, 0), (300, 120), (520, 60), (900, 330)]).buffer(28)
    site = FlightSite(SiteFiles.of(written(tmp_path / "strip.json", strip)), 8, None, None)
    step, ways = site.fitting_step(8, None), site.ways(site.metres(HOME[::-1]), 60)
    columns = np.flatnonzero(ways.on_lattice(ways.start_near(ways.door, step), step).any(0))
    assert 12 < step * site.grid.cell_m < 30 and np.ptp(columns) * site.grid.cell_m > 850


def test_a_drone_that_the_wind_holds_off_a_point_beside_a_zone_is_led_on(tmp_path):
    files = SiteFiles.of(written(tmp_path / "area.json", AREA), written(tmp_path / "zone.json", ZONE))
    site = FlightSite(files, 10, 4, None)
    ways = site.ways(site.metres(HOME[::-1]), 30)
    course, (place, near, far) = Course(ways, 5), ways.home + [(111.8, 60), (113.6, 60), (113.6, 100)]
    course.ahead += [near, far]
    np.testing.assert_allclose(course.aim(place), far)
