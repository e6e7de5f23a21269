"""Network files: what opens, and what is refused because it would run code or read another file."""

import json

import openpyxl
import pandapower as pp
import pandapower.control
import pandapower.networks as stock
import pandapower.timeseries
import pandas as pd
import pytest
from grids import history_of
from nets import STEADY, small_net

import dne_pypsa as dne

pytestmark = pytest.mark.filterwarnings("ignore::dne_pypsa.InputWarning")


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
@pytest.mark.parametrize("key", ["_module", "\\u005fmodule"])
def test_a_file_cannot_name_a_module_of_its_own(tmp_path, monkeypatch, suffix, key):
    (tmp_path / "planted.py").write_text("open(__file__ + '.ran', 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    net, path = small_net(), tmp_path / f"net{suffix}"
    entry = f'{{"{key}": "planted", "_class": "Thing", "_object": "{{}}"}}'
    net.bus["object"] = "MARK"
    if suffix == ".json":
        path.write_text(pp.to_json(net).replace('\\"MARK\\"', json.dumps(entry)[1:-1]))
    else:
        pp.to_excel(net, str(path))
        book = openpyxl.load_workbook(path)
        book["bus"].cell(2, book["bus"].max_column, entry)
        book.save(path)
    with pytest.raises(dne.InputError, match="module 'planted'"):
        dne.read_network(path)
    assert not (tmp_path / "planted.py.ran").exists()


def test_a_file_cannot_name_another_file(tmp_path):
    content = json.loads(pp.to_json(small_net()))
    (tmp_path / "other.json").write_text(content["_object"]["bus"]["_object"])
    content["_object"]["bus"]["_object"] = str(tmp_path / "other.json")
    (tmp_path / "net.json").write_text(json.dumps(content))
    with pytest.raises(dne.InputError, match="not written out in the file"):
        dne.read_network(tmp_path / "net.json")


def test_a_net_with_controllers_opens(tmp_path):
    net = stock.example_simple()
    pp.control.ContinuousTapControl(net, 0, 1.0)
    pp.control.ConstControl(net, "load", "p_mw", 0, 0, pp.timeseries.DFData(pd.DataFrame([1.0])))
    pp.to_json(net, str(tmp_path / "net.json"))
    assert len(dne.read_network(tmp_path / "net.json").controller) == 2


MATPOWER = """function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 2 0 0 0 0 1 1 0 110 1 1.1 0.9;
2 3 100 0 0 0 1 1 0 110 1 1.1 0.9;
];
mpc.gen = [
2 80 0 0 0 1 100 1 200 0;
1 20 0 0 0 1 100 1 50 0;
];
mpc.branch = [
1 2 0 0.1 0 30 0 0 0 0 1 -360 360;
1 2 0 0.1 0 30 0 0 0 0 0 -360 360;
];
mpc.gencost = [
2 0 0 2 10 0;
2 0 0 2 0 0;
];
"""


def test_excel_and_matpower_files(tmp_path):
    pp.to_excel(small_net(), str(tmp_path / "net.xlsx"))
    assert dne.dispatch(
        dne.read_network(tmp_path / "net.xlsx"), STEADY
    ).expected_cost == pytest.approx(800)
    (tmp_path / "tiny.m").write_text(MATPOWER)
    result = dne.dispatch(dne.read_network(tmp_path / "tiny.m"), history_of({"gen:0": [0]}))
    assert (result.limits.at["gen:0", "upper"], result.expected_cost) == pytest.approx((30, 800))


@pytest.mark.parametrize(
    "tail",
    [
        "mpc.gen_name = {'base' 'STEAM'; 'hill' 'WIND'};",
        "mpc.gen_name = {\n'base', 'CT', 'Oil'\n'hill', 'WIND', 'Wind'\n};\nreturn;\nx = 1;",
        "mpc.gen_name = {'base', 'hill'};\nclear a b\ndisp('read');\nend",
    ],
)
def test_matpower_names_and_closing_statements(tmp_path, tail):
    (tmp_path / "tiny.m").write_text(MATPOWER + tail)
    assert list(dne.read_network(tmp_path / "tiny.m").gen["name"]) == ["hill"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_saved_again_by_an_editor(tmp_path, encoding):
    (tmp_path / "net.json").write_text(pp.to_json(small_net()), encoding=encoding)
    result = dne.dispatch(dne.read_network(tmp_path / "net.json"), STEADY)
    assert result.expected_cost == pytest.approx(800)
