"""What a flight does with the files that it finds in its folder, and the page that it writes there."""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from helpers import offline_page

from specarto_jax.live import Flight
from specarto_jax.live.news import Status
from specarto_jax.live.phases import Phase
from specarto_jax.live.telemetry import Telemetry
from specarto_jax.report.live_page import check_live_page, write_live_page


def listen(outing, readings, label=""):
    """Log some readings in the outing's folder, and return the flight."""
    options = {"listen": True, "method": "kriging", "say": outing.said.append, "label": label}
    with Flight(outing.copter.address, outing.radio, "432M:434M", 4, outing.folder, **options) as flight:
        running = outing.enter_context(ThreadPoolExecutor(1)).submit(flight.run)
        outing.callback(flight.stop)
        outing.until(lambda: len(flight.status().readings) >= readings)
        flight.stop()
        running.result()
    return flight


@pytest.mark.slow
@pytest.mark.parametrize("change", [None, "another outing", "another site", "another receiver"])
def test_a_log_is_gone_on_with_only_for_the_same_outing_site_and_receiver(outing, change):
    outing.vehicle()
    log = listen(outing, 5).log
    if change == "another outing":
        now = datetime.now(UTC)
        rows = log.read_text().splitlines(keepends=True)
        log.write_text("".join(rows[:2] + [f"{now - timedelta(days=60):%Y-%m-%d}{row[10:]}" for row in rows[2:]]))
    if change == "another site":
        outing.copter.place = outing.copter.place + (32_000, 0, 0)
    before = log.read_text()
    listen(outing, 5, label="other" * (change == "another receiver"))
    kept = [path.read_text() for path in outing.folder.glob("readings-*.csv")]
    if change is None:
        assert not kept and log.read_text().startswith(before) and log.read_text() != before
    else:
        assert kept == [before] and before.splitlines()[2] not in log.read_text()
        assert any(change in line and "It is kept as" in line for line in outing.said)


def test_a_second_flight_cannot_use_the_folder_until_the_first_has_ended(outing):
    def flight():
        return Flight(outing.copter.address, outing.radio, "1M:2M", 1, outing.folder, listen=True)

    outing.vehicle()
    with flight(), pytest.raises(ValueError, match="Another flight is writing"), flight():
        pass
    assert listen(outing, 1).log.exists()


def test_the_users_own_files_of_the_same_names_are_refused(outing):
    outing.vehicle()
    for name in ("readings.csv", "live.html"):
        (outing.folder / name).write_text("the user's")
    with pytest.raises(ValueError, match="is not a log that"):
        listen(outing, 1)
    with pytest.raises(ValueError, match="live.html would be replaced"):
        check_live_page(outing.folder / "live.html")


def test_the_page_leads_with_what_to_do_and_shows_when_it_is_stale(tmp_path):
    status = Status(Phase.SURVEYING, Telemetry(), [], 900.0, None, None, [], None, ["In control at 30 m."] * 8)
    write_live_page(status, tmp_path / "live.html")
    check_live_page(tmp_path / "live.html")
    write_live_page(status._replace(phase=Phase.OVER_HOME), tmp_path / "over.html", finished=True)
    written = time.time()
    with offline_page(360, 640) as page:

        def shown(name, seconds_later):
            page.clock.set_fixed_time(written + seconds_later)
            page.goto((tmp_path / name).as_uri())
            assert page.locator("#action").bounding_box()["y"] < 30
            return page.inner_text("body")

        fresh = shown("live.html", 1)
        assert fresh.startswith("Watch the drone") and "surveying" in fresh
        stale = shown("live.html", 30)
        assert stale.startswith("This page is stale") and "surveying" not in stale
        assert shown("over.html", 3600).startswith("Take over, and land.")
