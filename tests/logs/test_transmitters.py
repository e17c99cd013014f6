import numpy as np
import pandas as pd
import pytest
from helpers import AWKWARD

import specarto_jax as sj
from specarto_jax.logs import channel_numbers
from specarto_jax.logs.description import describe
from specarto_jax.logs.reading import read_log

WIGLE = AWKWARD / "wigle-three-aps.csv"
ROWS = pd.read_csv(WIGLE, skiprows=1)


def drive(**columns):
    places = {"lat": 47 + np.arange(90) * 1e-4, "lon": 9.0}
    return pd.DataFrame(places | {"rsrp": -100 + np.arange(90) / 4} | columns).to_csv(index=False)


def test_each_access_point_has_a_layer_strongest_first():
    found, order = sj.read(WIGLE), ROWS.groupby("MAC").RSSI.max().sort_values(ascending=False, kind="stable").index
    assert found.by_transmitter and describe(read_log(WIGLE))["transmitters"] == 3
    for band, column, address in zip(found.bands, found.values.T, order, strict=True):
        own = ROWS[address == ROWS.MAC]
        assert band.name == f"{own.SSID.iloc[0]} {address}, {own.Frequency.iloc[0]} MHz"
        np.testing.assert_allclose(column, own.RSSI, atol=1e-4)


def test_ranges_a_limit_and_conditions_choose_among_them_and_count_the_rest():
    for options, layers, reason in (
        ({"bands": ["2400M:2420M"]}, 1, "outside the chosen bands"),
        ({"bands": 2}, 2, "weak or seldom heard transmitter"),
        ({"where": "ssid=NET3"}, 1, "left out by --where"),
        ({"where": ["SSID=net1", "SSID=net2", "Channel=11.0"]}, 1, "left out by --where"),
    ):
        found = sj.read(WIGLE, **options)
        assert found.values.shape == (64, layers) and found.skipped == {reason: 64 * (3 - layers)}
    with pytest.raises(ValueError, match="no row has SSID=net9"):
        sj.read(WIGLE, where="SSID=net9")
    with pytest.raises(ValueError, match="no column 'name' for --where"):
        sj.read(WIGLE, where="name=net1")


def test_many_transmitters_meet_a_stated_limit(write):
    rows = pd.concat(
        ROWS[:192:3].assign(MAC=f"02:00:00:00:01:{n:02x}", RSSI=ROWS.RSSI[:192:3] - n / 4) for n in range(124)
    )
    once = ROWS[:1].assign(MAC="02:00:00:00:02:00", RSSI=-45)
    found = sj.read(write(pd.concat([once, rows]).to_csv(index=False)))
    assert (
        len(found.bands) == 12 and "01:00" in found.bands[0].name and "Of 125 transmitters, the 12" in found.notes[-1]
    )


def test_the_serving_signal_is_the_strongest_at_each_place(write):
    best = ROWS.groupby(["CurrentLatitude", "CurrentLongitude"], sort=False).RSSI.max()
    np.testing.assert_array_equal(np.unique(sj.read(WIGLE, serving=True).values), np.unique(best))
    path = write(drive(PCI=np.arange(90) // 30, EARFCN=np.repeat([1300, 6300, 1300], 30)))
    assert [band.name for band in sj.read(path).bands] == ["PCI 2, 1815 MHz", "PCI 1, 806 MHz", "PCI 0, 1815 MHz"]
    served = sj.read(path, serving=True)
    assert served.values.shape == (90, 1) and not served.skipped and not served.by_transmitter


@pytest.mark.parametrize(
    "columns, layers",
    [
        ({"Node": np.arange(90) // 45, "CellID": 1}, 2),
        ({"gateway_id": np.resize(["007", "7", "1e5"], 90), "frequency": np.resize([868.1, 868.3], 90)}, 3),
        ({"PCI": 7, "EARFCN": np.repeat([1300, np.nan, 1300], 30)}, 1),
        ({"id": np.arange(90)}, 1),
    ],
    ids=["one sector at two sites", "hopping gateways", "a channel left out", "a row number"],
)
def test_what_tells_transmitters_apart(write, columns, layers):
    found = sj.read(write(drive(**columns)))
    assert len(found.bands) == layers and np.isfinite(found.values).sum() == 90


def test_files_of_one_cell_each_are_not_pooled(write):
    assert len(sj.read(write(drive(PCI=1), "a"), write(drive(PCI=2), "b")).bands) == 2
    with pytest.raises(ValueError, match="--serving"):
        sj.read(write(drive(PCI=np.arange(90) % 2), "a"), write(drive(), "b"))


@pytest.mark.parametrize(
    "spoil", [str.upper, lambda text: text.replace("net2", "\0\0"), lambda text: text.replace(",net2", ',"net2')]
)
def test_capitals_and_odd_names_lose_no_row(write, spoil):
    np.testing.assert_array_equal(sj.read(write(spoil(WIGLE.read_text()))).values, sj.read(WIGLE).values)


def test_an_older_wigle_file_has_channels_and_other_radios(write):
    rows = ROWS.drop(columns=["Frequency", "RCOIs", "MfgrId"])
    rows.loc[rows.SSID == "net3", "Type"] = "BLE"
    found = sj.read(write("WigleWifi-1.4,appRelease=2\n" + rows.to_csv(index=False)))
    centres = {band.name[:4]: band.centre_hz for band in found.bands}
    np.testing.assert_equal(centres, {"net1": 2462e6, "net2": 2412e6, "net3": np.nan})


@pytest.mark.parametrize(
    "numbering, megahertz",
    [
        (channel_numbers.wifi, {1: 2412, 14: 2484, 36: 5180, 165: 5825, 0: np.nan}),
        (channel_numbers.lte, {300: 2140, 3100: 2655, 5230: 751, 6300: 806, 40620: 2593, 66786: 2145, 20000: np.nan}),
        (channel_numbers.new_radio, {156510: 782.55, 632628: 3489.42, 2079167: 28000.08}),
        (channel_numbers.umts, {10700: 2140, 3011: 942.2, 5: np.nan}),
    ],
)
def test_channel_numbers(numbering, megahertz):
    np.testing.assert_allclose(numbering(np.array(list(megahertz), float)) / 1e6, list(megahertz.values()))
