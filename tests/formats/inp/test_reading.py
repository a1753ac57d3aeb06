"""Whatever EPANET 2.3 reads has the same meaning here."""

import locale
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers.support import CLEAN, FAULTS, INPUTS, LOOP, column, distance_to_epanet, overstrained, read, table, write

from experiments.through_time import epanet_run
from pignn_lightning import ConvergenceWarning, InputError, Network, simulate, solve
from pignn_lightning.data.reference import run_epanet
from pignn_lightning.formats.inp import project, toolkit
from pignn_lightning.formats.inp.engine import converged_answer
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.network.units import FLOW_UNITS

EPANET_VALUES = {  # head at C and flow in P2, from EPANET 2.3
    "clean": (76.64776, 19.26984),
    "windows-1252": (76.64776, 19.26984),
    "byte-order-mark": (76.64776, 19.26984),
    "utf-16": (76.64776, 19.26984),
    "no-units": (79.59806, 19.26984),
    "undefined-default-pattern": (76.64776, 19.26984),
    "saved-by-epanet-2.3": (76.64776, 19.26984),
    "pattern-start": (72.89676, 28.90476),
    "timestep-in-minutes": (67.89840, 38.53968),
    "parallel-pipes": (77.00130, 17.55889),
    "check-valve-no-minor-loss": (72.62498, 29.99999),
}


@pytest.mark.parametrize("name", EPANET_VALUES)
def test_files_of_each_reported_kind(name):
    network = Network.from_inp(INPUTS / f"{name}.inp")
    state = solve(network)
    head = state.heads[0, network.node_names.index("C")] / network.units.length
    flow = state.flows[0, network.link_names.index("P2")] / network.units.flow
    assert (float(head), float(flow)) == pytest.approx(EPANET_VALUES[name], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("decimal-comma", r"line 5.*22,5.*need a point"),
        ("duplicate-id", r"line 7.*duplicate ID label C"),
        ("cut-off-junction", r"junction C has demand and no open path"),
        ("saved-web-page", r"not an EPANET"),
        ("absent", r"Cannot read .*absent"),
    ],
)
def test_refusals_name_the_cause(name, cause):
    with pytest.raises(InputError, match=cause):
        Network.from_inp(INPUTS / f"{name}.inp")


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("[JUNCTIONS]\nX 1 0\nY 1 0\n[PIPES]\nP9 X Y 1 100 100\n", r"junction X, Y must be joined"),
        ("[JUNCTIONS]\nX 1 0\n", r"X"),
        ("[DEMANDS]\nA nan\n", r"demand of junction A"),
        ("[PIPES]\nP9 A Z 1 100 100\n", r"line 18.*undefined node Z"),
        ("[PUMPS]\nU Lake A HEAD c\n[CURVES]\nc 1 10\nc 2 20\n", r"head curve"),
    ],
)
def test_nothing_is_ignored(tmp_path, extra, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, LOOP + extra)


@pytest.mark.parametrize("units", FLOW_UNITS)
@pytest.mark.parametrize(("formula", "roughness"), [("H-W", 120), ("D-W", 0.3), ("C-M", 0.012)])
def test_every_unit_and_formula_with_minor_losses(tmp_path, units, formula, roughness):
    flow = 1e-3 / FLOW_UNITS[units][0]
    size = 1 / 25.4 if list(FLOW_UNITS).index(units) < 5 else 1
    path = write(
        tmp_path,
        f"[JUNCTIONS]\nA 12 {14 * flow}\nB 9 {22 * flow}\nC 15 {-3 * flow}\n[RESERVOIRS]\nR 80\nS 79\n[PIPES]\n"
        f"1 R A 600 {300 * size} {roughness} 2\n2 A B 850 {200 * size} {roughness} 0\n"
        f"3 B C 400 {150 * size} {roughness} 7\n4 A C 700 {150 * size} {roughness}\n"
        f"5 S B 900 {100 * size} {roughness}\n6 A B 90 {100 * size} {roughness} 0 Closed\n"
        f"[OPTIONS]\nUnits {units}\nHeadloss {formula}\nViscosity 1.3\n",
    )
    network = Network.from_inp(path)
    assert distance_to_epanet(network, solve(network), path) < 1e-9


@pytest.mark.parametrize("demand", [0.02, 0.15, 0.4])
@overstrained
def test_darcy_weisbach_in_laminar_transitional_and_turbulent_flow(tmp_path, demand):
    text = (
        f"[JUNCTIONS]\nA 0 {demand}\n[RESERVOIRS]\nR 0\n[PIPES]\n1 R A 900 60 0.2\n[OPTIONS]\nUnits LPS\nHeadloss D-W\n"
    )
    path = write(tmp_path, text)
    network = Network.from_inp(path)
    assert distance_to_epanet(network, solve(network), path) < 1e-9


def test_categories_patterns_and_multipliers_by_hand(tmp_path):
    network = read(
        tmp_path,
        LOOP.replace("Lake 80", "Lake 80 tide")
        + "Demand Multiplier 2\nPattern day\n[PATTERNS]\nday 1 3\nshift 0.5 0.25 4\ntide 1 1.1\n"
        + "[DEMANDS]\nA 10 shift\nA 1\n",
    )
    np.testing.assert_allclose(network.demands_at([0, 3600, 7200]) * 1e3, [[12, 44, 16], [11, 132, 48], [82, 44, 16]])
    np.testing.assert_allclose(network.reservoir_heads_at([0, 3600]), [[80], [88]])


@pytest.mark.parametrize("unit", ["psi", "kpa", "meters", "bar", "feet"])
def test_pressure_units_and_specific_gravity(tmp_path, unit):
    path = write(tmp_path, LOOP + f"Pressure {unit}\nSpecific Gravity 1.2\n")
    network = Network.from_inp(path)
    pressures = solve(network).pressures[0] / network.units.pressure
    np.testing.assert_allclose(pressures, converged_answer(path).pressures, atol=1e-7)


@pytest.mark.parametrize(
    ("encoding", "name", "told"),
    [
        ("utf-8", "水库", None),
        ("utf-16-be", "Озеро", None),
        ("utf-32", "Łąka", None),
        ("cp1251", "Озеро", "cp1251"),
        ("gbk", "水库", "gbk"),
    ],
)
def test_encodings_line_ends_and_file_names(tmp_path, encoding, name, told):
    path = tmp_path / "réseau (copy), 水 =1.INP.txt"
    path.write_bytes(LOOP.replace("Lake", name).replace("\n", "\r").encode(encoding))
    assert Network.from_inp(path, encoding=told).node_names == ["A", "B", "C", name]


def test_an_assumed_code_page_is_stated():
    network = Network.from_inp(INPUTS / "windows-1252.inp")
    assert network.reservoir_names == ["Château"]
    assert "Windows-1252" in network.notes[0]


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.inp").open("wb") as file:
        file.truncate(project.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit is 256 MiB"):
        Network.from_inp(tmp_path / "big.inp")


def test_reading_leaves_nothing_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Network.from_inp(CLEAN)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    [
        (FAULTS / "long-comment.inp").read_text(),
        (FAULTS / "quoted-id.inp").read_text(),
        LOOP.replace("B 9 22", "B" + " " * 2000 + "9 22"),
        LOOP.replace("Three", "word " * 400) + '[LABELS]\n1 2 "' + "far " * 300 + '"\n',
        LOOP.replace("P2", '"Main St"') + '[STATUS]\n"Main St" Open\n',
        LOOP + "Hydraulics USE missing.hyd\n",
    ],
    ids=["comment", "quoted node", "spaces", "title", "quoted link", "saved results"],
)
def test_lines_beyond_epanets_parser(tmp_path, text):
    network = read(tmp_path, text)
    assert float(solve(network).heads[0, 2]) == pytest.approx(76.648, abs=1e-3)
    assert ("Big Lake" in network.node_names, "Main St" in network.link_names) == ('"Big' in text, '"Main' in text)


def test_a_pattern_on_one_long_line(pignn, tmp_path):
    assert "EPANET reads at most 39 factors" in pignn(FAULTS / "pattern-48.inp", "--method", "exact")
    assert float(table(tmp_path / "out/flows.csv")["70200"]["P1"]) == pytest.approx(57.73, abs=0.01)
    factors = tuple(np.linspace(0.5, 1.5, 2016).round(6).tolist())
    text = LOOP + f"[PATTERNS]\n1 {' '.join(map(str, factors))}\n"
    assert read(tmp_path, text).patterns["1"] == factors
    with pytest.raises(InputError, match=r"line 20.*undefined node Big Pond"):
        read(tmp_path, text + '[PIPES]\nP9 A "Big Pond" 1 100 100\n')


@pytest.mark.parametrize(("start", "first"), [("2", 7200), ("0:20", 1200)])
def test_a_row_at_every_report_time(pignn, tmp_path, start, first):
    pignn(
        write(tmp_path, (FAULTS / "report-step.inp").read_text().replace("Start 2", f"Start {start}")),
        "--method",
        "exact",
    )
    rows = table(tmp_path / "out/flows.csv")
    for time in range(first, 21601, 3600):
        assert float(rows[str(time)]["P1"]) == pytest.approx(44 * (1 + time // 7200 % 3))


@pytest.fixture
def decimal_comma(tmp_path, monkeypatch):
    """A German locale, or else one made here that has only its decimal comma."""
    former = locale.setlocale(locale.LC_NUMERIC)
    name = "de_DE.UTF-8"
    if shutil.which("localedef"):
        characters = "".join(f"<U{code:04X}> /x{code:02x}\n" for code in range(128))
        write(tmp_path, f"<code_set_name> ASCII\n<escape_char> /\nCHARMAP\n{characters}END CHARMAP\n", "map")
        write(
            tmp_path, 'LC_NUMERIC\ndecimal_point "<U002C>"\nthousands_sep ""\ngrouping -1\nEND LC_NUMERIC\n', "source"
        )
        subprocess.run(
            ["localedef", "-c", "-f", "./map", "-i", "./source", "./comma"], cwd=tmp_path, capture_output=True
        )
        monkeypatch.setenv("LOCPATH", str(tmp_path))
        name = "comma"
    try:
        locale.setlocale(locale.LC_NUMERIC, name)
    except locale.Error:
        pytest.skip("there is no locale with a decimal comma")
    yield
    locale.setlocale(locale.LC_NUMERIC, former)


def test_a_locale_with_a_decimal_comma_changes_nothing(tmp_path, decimal_comma):
    network = read(tmp_path, LOOP.replace("A 12 14", "A 12.5 14.25"))
    assert network.demands[0] == pytest.approx(0.01425) and locale.localeconv()["decimal_point"] == ","
    assert run_epanet(network, Conditions.of(network)).flows[0, 0] == pytest.approx(0.04425)


def test_threads_read_the_same_network():
    path = FAULTS / "many-timed-controls.inp"

    def reading(_):
        with project.open_project(path) as opened:
            numbers = range(1, toolkit.getcount(opened.handle, toolkit.CONTROLCOUNT) + 1)
            return [toolkit.getcontrol(opened.handle, number) for number in numbers]

    alone = reading(None)
    with ThreadPoolExecutor(4) as threads:
        assert alone and all(each == alone for each in threads.map(reading, range(200)))


@pytest.mark.parametrize(
    "opening", ["LINK p2 OPEN AT TIME 1", "[RULES]\nRULE 1\nIF SYSTEM TIME >= 1\nTHEN PIPE p2 STATUS IS OPEN"]
)
def test_a_junction_that_is_supplied_only_later(tmp_path, opening):
    network = read(tmp_path, (FAULTS / "opened-later.inp").read_text().replace("LINK p2 OPEN AT TIME 1", opening))
    with pytest.warns(ConvergenceWarning, match="junction B is cut off"):
        run = simulate(network)
    np.testing.assert_allclose(run.flows[0, :, 1], [0, 0.003, 0.003, 0.003], atol=1e-7)


def test_a_network_with_no_junctions(pignn, tmp_path):
    path = FAULTS / "no-junctions.inp"
    network = Network.from_inp(path)
    assert distance_to_epanet(network, solve(network), path) < 1e-8
    np.testing.assert_allclose(simulate(network).tank_levels[0], epanet_run(path).levels, atol=1e-3)
    for command, options in (("predict", ()), ("predict", ("--method", "exact")), ("simulate", ("--duration", "0"))):
        printed = pignn(path, "--plot", *options, command=command)
        assert column(tmp_path / "out/flows.csv", "p1") == pytest.approx(converged_answer(path).flows[:1], rel=1e-5)
        assert "owest pressure" not in printed


@pytest.mark.parametrize("volumes", [(700, 400, 100), (100, 400, 300)])
def test_a_volume_curve_must_rise(tmp_path, volumes):
    text = (FAULTS / "falling-volume-curve.inp").read_text()
    with pytest.raises(InputError, match="curve vc, which tank T uses, must rise"):
        read(tmp_path, text.replace("vc 0 700\nvc 2 400\nvc 6 100", "vc 0 {}\nvc 2 {}\nvc 6 {}".format(*volumes)))


def test_the_tags_of_links_are_kept_and_a_wrong_one_does_no_harm(tmp_path):
    text = "[JUNCTIONS]\nA 0 1\n[RESERVOIRS]\nR 9\n[PIPES]\nA R A 9 99 99\nB R A 9 99 99\n"
    path = write(tmp_path, f'{text}[Tags]\nlink B "cast iron" ;1920\nNODE A north\nLINK gone PVC\nLINK A\n')
    assert Network.from_inp(path).link_tags == {1: "cast iron"}
    model = Network.from_inp(path).to_wntr()
    model.get_link("A").tag = "PVC"
    assert Network.from_wntr(model).link_tags == {0: "PVC"}
