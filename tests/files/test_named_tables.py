"""Tables with a header are read by its names, and no row of one vanishes."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
import xlsxwriter
from hypothesis import given, strategies as st
from numpy.testing import assert_array_equal

import jaxtune as jt
from jaxtune.assembly.closed_loop_problem import definition_of, form_of
from jaxtune.assembly.loading import from_description
from jaxtune.files.columns import NamedTable
from jaxtune.files.units import measured_units
from tests.tracking.cases import tracking

G = [["2 / (20*s + 1)", "0.5 / (10*s + 1)"], ["0.3 / (15*s + 1)", "1 / (5*s + 1)"]]
NAMES = {"input_names": ["heater", "valve"], "output_names": ["temperature (°C)", "level"]}
TWO_LOOPS = f"""
[model]
dt = 1
G = {G}
input_names = {NAMES["input_names"]}
output_names = {NAMES["output_names"]}
[mpc]
form = "tracking"
[scenario]
steps = 30
reference = "t.csv"
"""
UNITS = """
[parameters]
table = "t.csv"
[model]
dt = 1
G = "gain / (tau*s + 1)"
[mpc]
form = "tracking"
[scenario]
steps = 30
"""


@pytest.fixture
def read(tmp_path):
    def read(problem, table, **changes):
        (tmp_path / "p.toml").write_text(problem, "utf-8")
        (tmp_path / "t.csv").write_text(table, "utf-8")
        return jt.mpc.load(tmp_path / "p.toml", **changes)

    return read


def set_points(problem):
    return form_of(problem).kernel.scenarios[0].reference.nominal


def units_of(problem):
    parameters = form_of(problem).kernel.fleet.parameters
    return dict(zip(parameters.names, parameters.units.T.tolist(), strict=True))


EXPECTED = [[80, 1]] * 20 + [[90, 2.5]] * 10


@pytest.mark.parametrize(
    "table",
    [
        "time,level,temperature\n0,1,80\n20,2.5,90",
        "temperature,level,time\n80,1,0\n90,2.5,20",
        "t [s];Level SP (m);TEMP\ns;m;°C\n0;1;80\n20;2,5;90",
        "Zeit,r1,r2\n0,80,1\n20,90,2.5",
        "instant,a,b\n0,80,1\n20,90,2.5",
        "0,80,1\n20,90,2.5",
        ",level,time,temperature\n0,1,0,80\n1,2.5,20,90",
        "# time level temperature\n0 1 80\n20 2.5 90",
        "time (s) level (m) temperature (°C)\n0 1 80\n20 2.5 90",
        "step,level,temperature,flow\n0,1,80,\n20,2.5,90,7",
        "Logger,DL-200\nSerial,48812\nChannel,level\n\ntime,level,temperature\n0,1,80\n20,2.5,90",
        "time,status,level,temperature,flag\n23:59:50,OK,1,80,0\n00:00:10,ALARM 2,2.5,90,1",
        "Timestamp,level,temperature\n2024-03-01T23:59:50Z,1,80\n2024-03-02T01:00:10+01:00,2.5,90",
        "Date;Time;level;temperature\n01.03.2024;8:00:00;1;80\n01.03.2024;8:00:20;2,5;90",
        "date,time,level,temperature\n2024-03-01,23:59:50,1,80\n2024-03-02,00:00:10,2.5,90",
        "time,0,20\nlevel,1,2.5\ntemperature,80,90",
        "Set-points\n\nlevel SP;1;2,5\nZeit;0;20\ntemperature;80;90",
        "time,temperature,temperature setpoint,level_sp,level\n0,21,80,1,0.2\n20,76,90,2.5,1.1",
        "time,level,temperature,temperature PV\n0,1,80,21\n9,1,80,60\n20,2.5,90,76",
        "when\tlevel\ttemperature\n3/1/2024 11:59:50 AM\t1\t80\n3/1/2024 12:00:10 PM\t2.5\t90",
    ],
)
def test_set_points_go_to_the_outputs_that_the_header_names(read, table):
    problem = read(TWO_LOOPS, table)
    assert_array_equal(set_points(problem), EXPECTED)
    assert_array_equal(set_points(from_description(problem._description)), EXPECTED)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            "time,temperature,level\n1709280000,80,1\n1709280020,90,2",
            "no row falls within the test",
        ),
        ("1709280000,80,1\n1709280020,90,2", "no row falls within the test"),
        ("time,level,pressure\n0,1,80", "No column is named temperature"),
        ("time,a,b,c\n0,1,2,3", "No column is named temperature"),
        ("time,level,level,temperature\n0,1,2,3", "could both be level"),
        ("level,temperature\n1,80\n2,90", "None of its columns is the time"),
        ("time,level,temperature\nstart,low,80\n20,2,90", "line 2: 'start'"),
        ("time,level,temperature\n0,1,80\n20,2,5,90", "line 3, has 4 cells"),
        ("time,level,temperature\n0,1,80\nMean,1,80", "line 3: 'Mean'"),
        ("time,level,temperature\n0,1,80\ntime,level,temperature\n9,1,80", "one header"),
        ("Uhr,0,10,30\nFluss,12,15,14\nDruck,25,28,26", "along its first row or down"),
        ("time,0,10,30\nlevel,12,15\ntemperature,25,28,26", "line 2: the table runs along"),
        ("time,level,temperature,temperature soll\n0,1,21,80\n5,1,60,80", "both be the set-p"),
        ("time,level,temperature,SP\n0,1,21,80\n5,1,60,80", "both be the set-point"),
        (
            "time,level,temperature,consigne\n0,1,21,80\n5,1,60,80\n9,1,77,80\n12,1,81,80",
            "'temperature' and 'consigne' could both be the set-point",
        ),
        ("time,level,temperature\n1/3/2024 8:00,1,80\n2/3/2024 8:00,2,90", "line 3.*month first"),
    ],
)
def test_a_table_of_set_points_that_could_be_misread_is_refused(read, table, message):
    with pytest.raises(jt.InputError, match=f"scenario.reference.*{message}"):
        read(TWO_LOOPS, table)


@pytest.mark.slow
def test_the_summary_says_what_was_read(read):
    problem = read(TWO_LOOPS, "time,status,r,level\n8:00:00,OK,80,1\n8:00:20,OK,90,2")
    assert dict(jt.tune(problem, 1, max_samples=1).lines())["Problem"].endswith(
        "2 rows of reference: time, r as temperature (°C), level (its clock is in s from the first "
        "row; not read: status)"
    )
    sizes = read(UNITS, "unit,gain,tau\nA,2,20\n#B,3,30\nC,4,40\nD,5,50")._sizes
    assert sizes.endswith("3 units: gain, tau; in t.csv, line 3 is a comment")


def test_clock_times_may_be_in_minutes_and_outputs_in_another_order(read):
    problem = TWO_LOOPS.replace('"t.csv"', '{ file = "t.csv", time_unit = "min" }')
    table = "time,temperature,level\n08:00,80,1\n08:20,90,2.5"
    found = read(problem, table, tracked_outputs=["level", "temperature"])
    assert_array_equal(set_points(found)[:, ::-1], EXPECTED)


@pytest.mark.parametrize(
    ("header", "later", "unit"),
    [("time (ms)", 20_000, "s"), ("t_min", 1200, "h"), ("hours", 1 / 3, "min"), ("t [s]", 20, "s")],
)
def test_a_headers_unit_of_time_is_converted_to_that_of_dt(read, header, later, unit):
    table = f"{header},temperature,level\n0,80,1\n{later},90,2.5"
    assert_array_equal(set_points(read(TWO_LOOPS, table, time_unit=unit)), EXPECTED)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("time (min),temperature,level\n0,80,1\n2,90,2", "taken to be in the unit of model.dt"),
        ("time,temperature,level\n0,80,1\n5000,90,2\n9000,85,2", "only its first row acts"),
        ("time,temperature,level\n0,80,1\n2.2,90,1\n2.7,80,1", "one row, from that at time 2.2"),
    ],
)
def test_times_that_may_not_act_as_meant_get_a_warning(read, table, message):
    with pytest.warns(jt.JaxtuneWarning, match=message):
        read(TWO_LOOPS, table)


def test_a_pulse_between_two_samples_is_not_lost_in_silence():
    with pytest.warns(jt.JaxtuneWarning, match=r"scenario\.disturbance: one row.*never act"):
        tracking(A=0.5, B=1, Bd=1, steps=9, disturbance=[[2.2, 20], [2.7, 0]])
    edges = tracking(A=0.5, B=1, steps=4, reference=[[0, 0], [2, 3], [2, 1], [2.5, 1], [2.6, 2]])
    assert set_points(edges)[:, 0].tolist() == [0, 0, 1, 2]


def test_a_first_row_that_counts_from_zero_is_data(read):
    found = read(TWO_LOOPS, "0,1\n20.0,2.5", tracked_outputs=[1])
    assert_array_equal(set_points(found)[:, 0], np.array(EXPECTED)[:, 1])


@pytest.mark.parametrize("kind", [dict, pandas.DataFrame])
def test_a_dict_or_a_data_frame_is_read_by_its_names_too(kind):
    table = kind({"level": [1, 2.5], "time": [0, 20], "temperature": [80, 90]})
    assert_array_equal(set_points(tracking(G=G, steps=30, reference=table, **NAMES)), EXPECTED)
    units = kind({"serial": ["24A001", "24A002"], "gain": [2.1, 1.9]})
    assert units_of(tracking(G="gain / s", parameters={"table": units})) == {"gain": [2.1, 1.9]}


@given(
    st.sampled_from([1 / 60, 1 / 3, 1 / 7000, 0.1, 2 / 3, 30.0]),
    st.sampled_from(["{:.6f}", "{:g}", "{:.4e}", "float32"]),
)
def test_rounded_times_land_on_their_own_steps(dt, form):
    exact = dt * np.arange(500)
    times = np.float32(exact) if form == "float32" else [float(form.format(t)) for t in exact]
    problem = tracking(A=0.5, B=1, dt=dt, steps=500, reference=np.c_[times, np.arange(500)])
    assert_array_equal(set_points(problem)[:, 0], np.arange(500))


def test_a_time_between_steps_still_waits_for_the_next():
    problem = tracking(A=0.5, B=1, steps=4, reference=[[1.001, 1], [2.4, 2]])
    assert set_points(problem)[:, 0].tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize(
    "table",
    [
        "date,gain,tau\n2024-03-01,2.1,20\n2024-03-02,1.9,18",
        "serial,gain,site,tau\n24A001,2.1,Linz,20\n24E002,1.9,,18",
        "unit,gain,tau\nA,2.1,20\n#2,1.9,18",
        "unit,gain,tau\n#1,2.1,20\n#2,1.9,18",
        "#,gain,tau\n1,2.1,20\n2,1.9,18",
        "Batch,7\nOperator,none\n\nunit;gain;tau".replace(",", ";")
        + "\n-;K/W;s\nA;2,1;20\nB;1,9;18",
        '"gain" "tau"\n2.1 20\n1.9 18',
        "Date;GAIN;Tau\n01.03.2024;2,1;20,0\n02.03.2024;1,9;18,0",
        "gain,tau\nA,2.1,20\nB,1.9,18",
        'unit,gain,tau\n"North\nhall",2.1,20\nB,1.9,18',
        'gain;"note\non two; lines";tau\n2,1;"a\n\nb";20\n1,9;c;18',
        'unit,gain,tau,site\nA,2.1,20,"\nB,1.9,18,"',
        "unit,gain,tau,tested\nA,2.1,20,4 Mar 2024\nB,1.9,18,5 Mar 2024",
        "tested;gain;tau\n4. März 2024 12 h;2,1;20\n5. März 2024 9 h;1,9;18",
        "unit\tgain\ttau\nA\t2.100\t20.000\nB\t1.900\t18.000",
        "unit,gain,tau\nMax,2.1,20\nMin,1.9,18",
    ],
)
def test_ordinary_tables_of_units_are_read(read, table):
    assert units_of(read(UNITS, table)) == {"gain": [2.1, 1.9], "tau": [20, 18]}


def test_columns_may_have_the_names_of_a_parameters_keys(read):
    problem = read(UNITS, "value,max\n1.5,5\n3.5,6", G="value / (max*s + 1)")
    assert units_of(problem) == {"value": [1.5, 3.5], "max": [5, 6]}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("unit,gain,tau\nA,2.1,20\nB,1.9,18\n\nMean,2,19", "line 5: the row 'Mean'"),
        ("gain,tau\n2.1,20\n1.9,18\nTotal,38", "line 4: the row 'Total'"),
        ("unit,gain,tau\nA,2.1,20\nB,1.9,18\nStd. dev.,0.1,1", "line 4"),
        ("unit,gain,tau\nA,2.1,18\nB,1.9,20\nmax,2.1,20", "line 4"),
        ("unit,gain,tau\nA,2.1,20\nB,1.9,18\n,2,19", "line 4"),
        (
            "unit,gain,tau,comment\nSN-1,about 2.1,20,as built\nSN-2,1.9,18,new",
            "line 2: 'about 2.1'",
        ),
        ("unit,gain,tau\nA,high,slow\nB,1.9,18", "line 2: 'high'"),
        ("unit,gain,tau\nA,2.1,10\nB,1.9,12\nC,2.3,14\nErgebnis,6.3,36", "line 5: the row 'Erg"),
        ("unit,gain,tau\nA,2.1,10\nB,1.9,12\nC,2.4,15\n平均,2.13,12.3", "line 5"),
        ("unit,gain,tau\nA,2.1,10\nB,1.9,12\nC,2.4,15\nÉcart,0.252,2.52", "line 5"),
        ("unit,gain,tau\nYhteensä,6.3,36\nA,2.1,10\nB,1.9,12\nC,2.3,14", "line 2"),
        ("unit,gain,tau\nA,1,9\nB,2.1,10\nC,1.9,12\nDelsumma,4,22\nD,2,11", "line 5"),
        ("gain,tau\n2.1,10\n1.9,12\n2.3,14\n6.3,36", "line 5"),
        ("unit;gain;tau\nA;2;1.250\nB;3;980\nC;2;1.100", "line 2: '1.250' is ambiguous"),
        ("unit\tgain\ttau\nA\t2\t1.250\nB\t3\t980", "line 2: '1.250' is ambiguous"),
        ("gain,tau\nn/a,n/a\n1.9,18", "line 2: 'n/a'"),
        ("gain,tau\n2.1,\n1.9,18", "line 2: a cell is empty"),
        ("2.1,20\n1.9,18", "needs a header"),
    ],
)
def test_a_row_that_is_no_unit_is_refused_by_its_line(read, table, message):
    with pytest.raises(jt.InputError, match=message):
        read(UNITS, table)


@pytest.mark.parametrize("label", ["SD", "CV", "Range", "Sigma", "Total"])
@pytest.mark.parametrize("row", [0, 1, 2])
def test_a_unit_whose_name_is_a_statistics_is_read_and_noted(read, label, row):
    sites, numbers = ["ND", "MN"], ["2.1,10", "1.9,12", "2.6,17"]
    sites.insert(row, label)
    problem = read(UNITS, "\n".join(["site,gain,tau", *map("{},{}".format, sites, numbers)]))
    assert units_of(problem) == {"gain": [2.1, 1.9, 2.6], "tau": [10, 12, 17]}
    assert problem._sizes.endswith(f"line {row + 2}, '{label}', is read as a unit")


@given(st.integers(0, 2**32), st.integers(3, 40), st.sampled_from([np.sum, np.mean, None]))
def test_the_numbers_tell_a_last_row_of_sums_or_means_from_a_unit(seed, count, statistic):
    values = np.random.default_rng(seed).uniform(1, 3, (count + 1, 2)).round(3)
    labels = [f"SN-{number}" for number in range(count + 1)]
    if statistic:
        values[-1], labels[-1] = statistic(values[:-1], axis=0).round(3), "Итог"
    rows = [(2 + i, [labels[i], *map(str, values[i])]) for i in range(count + 1)]
    table = NamedTable(Path("t.csv"), ["unit", "gain", "tau"], rows)
    if statistic:
        with pytest.raises(jt.InputError, match=f"line {count + 2}"):
            measured_units(table, ["gain", "tau"], [])
    else:
        assert measured_units(table, ["gain", "tau"], []).labels == labels


def test_twenty_thousand_units_with_numbered_labels_all_load(read):
    rows = (f"#{number},{2 + number % 7 / 100},20" for number in range(20_000))
    assert len(units_of(read(UNITS, "\n".join(["unit,gain,tau", *rows])))["gain"]) == 20_000


def test_bounds_and_weights_may_go_by_signal(read):
    text = TWO_LOOPS.replace('"tracking"', '"tracking"\nu_max = { valve = 1, heater = 2 }')
    text += "noise = { level = 0.1 }\n[baseline]\nmove = { valve = 3 }\ndrift = { level = 5 }\n"
    text += "[search]\noutput = { level = [2, 4] }\ny_scale = { temperature = 50 }"
    problem = read(text, "0,80,1")
    for each in (problem, from_description(problem._description)):
        d, sampler = definition_of(each), form_of(each).kernel.draw_controller
        found = d.u_max, d.y_scale, each.baseline.move, each.baseline.drift, sampler.most.output
        assert_array_equal(found, [[2, 1], [50, 1], [0.01, 3], [1, 5], [1e6, 4]])
    with pytest.raises(jt.InputError, match=r"mpc\.u_max.*Did you mean 'heater'"):
        read(text.replace("heater = 2", "heatr = 2"), "0,80,1")


def test_a_regulators_values_by_signal_may_differ_by_mode():
    names = {"state_names": ["a", "b"], "x_trim": {"b": [1, 2]}, "x_max": {"a": 3}}
    problem = jt.mpc.MPCProblem(np.eye(2) / 2, [1, 1], steps=5, baseline={"Q": {"b": 7}}, **names)
    assert definition_of(problem).x_trim.tolist() == [[0, 1], [0, 2]]
    assert definition_of(problem).x_max.tolist() == [[3, np.inf]] * 2
    assert np.diag(problem.baseline.Q[0]).tolist() == [1, 7]


def test_a_matrix_follows_the_names_of_its_rows_and_columns(load, tmp_path):
    (tmp_path / "B.csv").write_text(",valve,heater\nlevel,4,3\ntemperature,2,1")
    names = 'state_names = ["temperature", "level"]\ninput_names = ["heater", "valve"]'
    assert load(B='"B.csv"', model=names).B.tolist() == [[[1, 2], [3, 4]]]


def test_formulas_that_were_never_calculated_are_not_read_as_zeros(load, tmp_path):
    for name, value in (("blank", 0), ("given", 0.5)):
        with xlsxwriter.Workbook(tmp_path / f"{name}.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_formula(0, 0, "=1/2", value=value)
            sheet.write_column(1, 0, [0])
    assert load(B='"given.xlsx"').B.ravel().tolist() == [0.5, 0]
    with pytest.raises(jt.InputError, match="line 1: a formula has no value"):
        load(B='"blank.xlsx"')


@pytest.mark.parametrize("first", [datetime.datetime(1900, 1, 2), datetime.time(12)])
def test_a_first_cell_that_is_formatted_as_a_date_is_not_dropped(load, tmp_path, first):
    book = openpyxl.Workbook()
    for value in (first, 2, 3):
        book.active.append([value])
    book.save(tmp_path / "B.xlsx")
    with pytest.raises(jt.InputError, match=r"line 1.*Format that cell as a number"):
        load(B='"B.xlsx"')


def test_a_matrixs_first_row_is_not_dropped_for_its_words(load, tmp_path):
    (tmp_path / "C.csv").write_text("tbd,tbd,1\n1,0,0\n0,1,0")
    with pytest.raises(jt.InputError, match="line 1: 'tbd'"):
        load((np.eye(3) / 2).tolist(), "[1, 1, 1]", 'C = "C.csv"')


def test_a_schedule_of_steps_alone_is_not_read_as_modes(load, tmp_path):
    (tmp_path / "s.csv").write_text("steps\n0\n0")
    with pytest.raises(jt.InputError, match="Add the column 'mode'"):
        load(rest='[scenario]\nschedule = "s.csv"')
