"""Snapshots on a local clock, through both of its changes, and the events that carry them."""

import json

import numpy as np
import pandas as pd
import pytest
from grids import history_of, observed_of, two_buses

import dne_pypsa as dne
from dne_pypsa.history.clock import as_snapshots, zoned
from dne_pypsa.results.folder import write_folder

NEAR = history_of({"W": np.linspace(-8, 8, 30)})
BERLIN = "Europe/Berlin"
CHANGES = [
    (BERLIN, "2020-03-29"),
    (BERLIN, "2020-10-25"),
    ("America/New_York", "2020-11-01"),
    ("Australia/Sydney", "2020-04-05"),
    ("Asia/Jerusalem", "2020-03-27"),  # on a Friday
]
pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")]


def network_at(snapshots):
    network = two_buses(30)
    network.set_snapshots(snapshots)
    return network


@pytest.mark.parametrize(("zone", "day"), CHANGES)
@pytest.mark.parametrize("step", ["5min", "h"])
def test_labels_stand_for_one_instant_each(zone, day, step):
    instants = pd.date_range(day, periods=72, freq=step, tz=zone)
    labels = as_snapshots(instants.tz_convert("UTC"), instants.tz)
    assert labels.is_unique and labels.is_monotonic_increasing
    assert list(zoned(labels, instants.tz)) == list(instants)


@pytest.mark.parametrize("toolkit", ["pypsa", pytest.param("net", marks=pytest.mark.pandapower)])
@pytest.mark.parametrize(("zone", "day"), CHANGES[:2] + CHANGES[4:])
def test_limits_keep_their_instants_when_the_clocks_change(zone, day, toolkit, tmp_path):
    instants = pd.date_range(f"{day} 01:00", periods=6, freq="30min", tz=zone)
    forecast = pd.DataFrame({"W": np.arange(10.0, 16)}, instants.tz_convert("UTC"))
    network, profiles = network_at(as_snapshots(instants, instants.tz)), None
    if toolkit == "net":
        from nets import small_net

        network, profiles = small_net(), {("sgen", "p_mw"): 0 * forecast}
    options = {"latest_forecast": forecast, "snapshot_zone": zone, "profiles": profiles}
    result = dne.schedule(network, NEAR, instants[1:], **options)
    assert list(result.forecast["W"]) == [11, 12, 13, 14, 15]
    write_folder(tmp_path, "grid", network, profiles, result, program="p")
    limits = pd.read_csv(tmp_path / "limits.csv")
    assert list(limits["start"]) == list(map(str, instants[1:]))
    assert list(limits["end"]) == list(map(str, instants[1:] + pd.Timedelta(minutes=30)))
    assert set(limits["issued_at"]) == {str(instants[1])}
    (event,) = json.loads((tmp_path / "openadr.json").read_text())
    assert event["intervalPeriod"] == {"start": instants[1].isoformat(), "duration": "PT30M"}
    assert [set(each) for each in event["intervals"]] == [{"id", "payloads"}] * 5
    stored = dne.read_results(dne.read_network(tmp_path / "network.nc"), instants[3])
    assert list(stored.limits["start"]) == list(instants[1:])


def test_snapshots_with_the_repeated_hour_once_leave_no_gap():
    network = network_at(pd.date_range("2020-10-25 01:00", periods=4, freq="h"))
    with pytest.warns(dne.InputWarning, match="repeated hour only once. That period lasts 2 h"):
        result = dne.schedule(network, NEAR, snapshot_zone=BERLIN)
    assert list(result.limits["end"][:-1]) == list(result.limits["start"][1:])
    periods = [each["intervalPeriod"] for each in result.to_openadr("p")[0]["intervals"]]
    assert periods[1:3] == [
        {"start": "2020-10-25T02:00:00+02:00", "duration": "PT2H"},
        {"start": "2020-10-25T03:00:00+01:00", "duration": "PT1H"},
    ]


def test_snapshots_that_the_zone_cannot_have_are_refused():
    skipped = network_at(pd.date_range("2020-03-29 01:00", periods=3, freq="h"))
    with pytest.raises(dne.InputError, match="02:00:00 does not exist in Europe/Berlin"):
        dne.schedule(skipped, NEAR, snapshot_zone=BERLIN)
    with pytest.raises(dne.InputError, match="needs snapshots that are times"):
        dne.dispatch(network_at(["now"]), NEAR, snapshot_zone=BERLIN)


@pytest.mark.parametrize("form", ["local", "zoned", "text"])
def test_all_data_is_matched_on_the_snapshots_clock(form):
    """Only the row that has just ended has an error of 9 MW. The next, of 25, is the future."""
    network = two_buses(snapshots=2)
    times = pd.date_range(end="2020-01-01 01:00", periods=12, freq="h", tz=BERLIN)
    times = {"local": times.tz_localize(None), "zoned": times.tz_convert("UTC")}.get(
        form, times.astype(str)
    )
    forecast = pd.DataFrame({"W": 20.0}, times)
    history = dne.History(forecast, forecast.add([0] * 9 + [9, 25, 1], axis=0))
    assert dne.dispatch(network, history, snapshot_zone=BERLIN).samples["W"].max() == 29
    observed = pd.DataFrame({"W": range(12)}, times)
    study = dne.simulate(network, history, observed, snapshot_zone=BERLIN)
    pd.testing.assert_frame_equal(
        study.available, observed_of(network, W=[10, 11]), check_names=False, check_freq=False
    )


def test_events_have_what_openadr_asks_for():
    network = two_buses(100 / 3, snapshots=3, step="15min")
    network.loads_t.p_set["town"] = [100.0, 500, 100]
    result = dne.schedule(network, NEAR, snapshot_zone="UTC+1")
    kind = "EXPORT_CAPACITY_LIMIT"
    assert json.loads(json.dumps(result.to_openadr("dne_1-a"), allow_nan=False)) == [
        {
            "programID": "dne_1-a",
            "targets": ["W"],
            "intervalPeriod": {"start": "2020-01-01T00:00:00+01:00", "duration": "PT15M"},
            "payloadDescriptors": [
                {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": kind, "units": "KW"}
            ],
            "intervals": [
                {"id": at, "payloads": [{"type": kind, "values": [kilowatts]}]}
                for at, kilowatts in enumerate([33333.333, 0, 33333.333])
            ],
        }
    ]
    for program in "", "two words", "größe", 7:
        with pytest.raises(dne.InputError, match="OpenADR program is"):
            result.to_openadr(program)
    with pytest.raises(dne.InputError, match=r"(?s)snapshot_zone.*groups 'all'"):
        dne.schedule(network, NEAR, slice(1), groups={"all": ["W"]}).to_openadr("p")
