"""Logs as they are really saved, and the command that fits them."""

import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtune as jt
from jaxtune.assembly.plant_to_fit import plant_to_fit
from jaxtune.assembly.problem_file import arguments_to_fit
from jaxtune.cli import main
from jaxtune.fitting.logs import read_log
from tests.fitting.cases import HEATER, TRUE, as_text, heater_log

LOG = heater_log(rows=40)
BY_PLACE = {"time": 0, "heater": 1, "temperature": 2}


def read(heater, content, name="log.csv", **keys):
    if isinstance(content, str):
        (heater.parent / name).write_text(content)
        content = heater.parent / name
    return read_log(content, keys, plant_to_fit(arguments_to_fit(heater)[0], {}, [None]))


def with_clock(header):
    stamps = [f"23:{59 + (int(t) + 30) // 60:02}:{(t + 30) % 60:09.6f}" for t in LOG["time"]]
    rows = as_text({k: v for k, v in LOG.items() if k != "time"}, header=False).splitlines()
    lines = [f"{s.replace('23:60', '00:00')},{row}" for s, row in zip(stamps, rows, strict=True)]
    return "\n".join([*["clock,heater,temperature"] * header, *lines])


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("Board, 7\nOperator, none\n\n" + as_text(LOG).replace("\n", "\n\n"), {}),
        (as_text(LOG, ";").replace(".", ","), {}),
        ("Test of board 7\n" + as_text(LOG, "\t", header=False), {"columns": BY_PLACE}),
        (with_clock(header=True), {}),
        (with_clock(header=False), {"columns": BY_PLACE}),
        (
            as_text(dict(zip(["Time (s)", "Q1", "T1"], LOG.values(), strict=True))),
            {"columns": {"heater": "q1", "temperature": 2}},
        ),
        (as_text({"temperature setpoint": LOG["heater"], **dict(reversed(LOG.items()))}), {}),
        (pd.DataFrame(LOG), {}),
    ],
    ids=["preamble", "commas", "no header", "clock", "bare clock", "renamed", "reordered", "frame"],
)
def test_each_way_of_saving_gives_the_same_log(heater, content, keys):
    found = read(heater, content, "board.log", **keys)
    assert_allclose(
        np.column_stack([found.time, found.held, found.y]).T, [*LOG.values()], atol=1e-5
    )


def test_a_sheet_of_a_workbook_is_read(heater):
    with pd.ExcelWriter(heater.parent / "tests.xlsx") as book:
        for sheet, gain in (("old", 2), ("new", 1)):
            (gain * pd.DataFrame(LOG)).to_excel(book, sheet_name=sheet, index=False)
    assert_allclose(read(heater, heater.parent / "tests.xlsx:new").y[:, 0], LOG["temperature"])


def test_columns_with_no_names_are_taken_in_order_only_with_a_warning(heater):
    assert "no header" in read(heater, as_text(LOG, header=False)).warnings[0]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (as_text(LOG).replace("heater", "Q1"), {}, "No column is named heater. There are time, Q1"),
        (as_text(LOG), {"columns": {"heater": "Q1"}}, "no column 'Q1'"),
        (as_text(LOG), {"columns": {"heeter": 1}}, "Did you mean 'heater'"),
        (as_text(LOG | {"time": LOG["time"] % 25}), {}, "clock goes back on line"),
        (as_text(LOG | {"heater": np.ones(40)}), {"u0": None}, "heater never moves"),
        (as_text(LOG | {"temperature": np.ones(40)}), {}, "never changes"),
        (as_text(LOG) + "99,1,\n", {}, "line 42: a cell is empty in the column 'temperature'"),
        (as_text(LOG), {"loss": "huber"}, "fit.loss"),
    ],
    ids=range(8),
)
def test_a_bad_log_is_refused_by_its_file_and_its_cause(heater, content, keys, message):
    (log := heater.parent / "bad.csv").write_text(content)
    with pytest.raises(jt.InputError, match=rf"bad\.csv.*{re.escape(message)}"):
        jt.fit(heater, [log], **keys)


def test_the_command_keeps_the_good_fits_and_its_table_makes_the_fleet(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    text = HEATER.replace("[model]", 'table = { file = "units.csv", fleet = "lognormal" }\n[model]')
    text += "[pid]\n[scenario]\nsteps = 9\n[fit]\nu0 = 0\n"
    text += '[[fit.log]]\nfile = "0.csv"\nunit = "=<b>$x"\n'
    (tmp_path / "heater.toml").write_text(text)
    factors = np.random.default_rng(0).uniform(0.8, 1.25, (7, 4))
    for index, row in enumerate(truths := factors * list(TRUE.values())):
        log = heater_log(index, 150, **dict(zip(TRUE, row, strict=True)))
        (tmp_path / f"{index}.csv").write_text(as_text(log))
    logs = [f"{index}.csv" for index in range(7)]
    assert main(["fit", "heater.toml", "lost.csv", *logs, "--json"]) == 2
    printed = capsys.readouterr()
    assert list(json.loads(printed.out)["failed"]) == ["lost.csv"]
    assert "lost.csv" in printed.err
    table = pd.read_csv("units.csv")
    assert_allclose(table[list(TRUE)], truths, rtol=1e-3)
    assert table["unit"][0] == "'=<b>$x"
    page = (tmp_path / "units.html").read_text(encoding="utf-8")
    assert page.count("<img") == 7
    assert "<b>" not in page
    nominal = jt.load("heater.toml").nominal_plant.parameters
    assert_allclose([nominal[name] for name in TRUE], np.exp(np.log(truths).mean(0)), rtol=1e-3)

    assert main(["fit", "heater.toml", "0.csv", "--out", "0.csv"]) == 2
    assert "would be lost" in capsys.readouterr().err
    again = jt.fit(jt.load("heater.toml"))
    assert (again.units, len(again.plot().axes)) == (["=<b>$x"], 3)
    plt.close("all")
