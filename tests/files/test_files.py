import numpy as np
import openpyxl
import pandas
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat

import jaxtune as jt

A = np.array([[0.5, -1.25], [0.0, 0.75]])
THREE = np.stack([A, A / 2, A / 4])


def cells(arrays):
    holder = np.empty(len(arrays), object)
    for index, array in enumerate(arrays):
        holder[index] = array
    return holder


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0.5,-1.25\n0,0.75\n", "utf-8"),
        ("0.5,-1.25\r\n0,0.75\r\n", "utf-8-sig"),
        ("0.5\t-1.25\r\n0\t0.75", "utf-16"),
        ("0.5,-1.25\r0,0.75", "utf-16-be"),
        ("sep=;\n0,5;-1,25\n0;0,75\n", "utf-8"),
        ('"0,5","-1,25"\n0,"0,75"\n', "utf-8"),
        ("Modèle 2, à 20 °C\n\nx1,x2\n0.5, -1.25\n\n0, 0.75\n,\n", "cp1252"),
        ("# saved 2026\n 5.0e-01  -1.25E+00\n 0 .75\n", "utf-8"),
        (",0,1\n0,0.5,-1.25\n1,0,0.75\n", "utf-8"),
        ("0,1\n0.5,-1.25\n0,0.75\n", "utf-8"),
        ("1,0.5,-1.25\n2,0,0.75\n", "utf-8"),
        ("Matrix A at 2000 rpm\n0.5 -1.25\n0 0.75\n", "utf-8"),
        ("0.5,-1.25,first row\n0,0.75\n", "utf-8"),
        ("a,b,note\n0.5,-1.25,2nd try\n0,0.75,\n", "utf-8"),
        (";x1;x2;\nx1;0.5;\u22121.25;\nx2;0;0.75;\n", "utf-8"),
    ],
)
def test_a_csv_reads_the_same_however_it_was_saved(load, tmp_path, text, encoding):
    (tmp_path / "A.csv").write_bytes(text.encode(encoding))
    assert_array_equal(load('"A.csv"').A, [A])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5,oops\n0,0.75", "line 1: 'oops' is not a number"),
        ("0.5,1\n0,,0.75", "line 2: a cell is empty"),
        ("0.5,1\n0", "line 2, has 1 numbers"),
        ("0,5;1.250\n0;1", "one decimal mark"),
        ("0.5;1.250,5\n0;1", "thousands separators"),
        ('1,"1,500"\n0,1', "ambiguous"),
        ("a,b,c\n1,2,\n3,4,", "column 'c' has no numbers"),
        ("0.5;1\n#NV;0.75", "line 2: '#NV' is not a number"),
        ("#REF!,#REF!\n0.5,1\n0,1", "line 1: '#REF!'"),
        ("####,1\n0.5,1\n0,1", "line 1: '####'"),
        ("#N/A,0.5\n#N/A,1", "line 1: '#N/A'"),
        ("NA,0.5\nNA,1", "line 1: 'NA'"),
        ("0.5,1,#DIV/0!\n0,1,#DIV/0!", "line 1: '#DIV/0!'"),
        ("\u20131,0.5\n\u20132,1", "line 1: .*typographic dash"),
        ("\u20131,\u20130.5\n2,1\n3,4", "line 1: .*typographic dash"),
        ("Mode,Steps (n)\n0,\n1,", "line 2: the column 'Steps \\(n\\)' has no numbers"),
        ("only,words", "holds no numbers"),
        ("", "holds no numbers"),
    ],
)
def test_a_bad_csv_names_the_cause(load, tmp_path, text, message):
    (tmp_path / "A.csv").write_text(text, "utf-8")
    with pytest.raises(jt.InputError, match=f"model.A: .*{message}"):
        load('"A.csv"')


def test_a_lone_comma_is_settled_by_shape_or_by_the_user(load, tmp_path):
    (tmp_path / "v.csv").write_text("1,5\n2,25\n")
    assert_array_equal(load('"v.csv"', "[[1, 0], [0, 1]]").A, [[[1, 5], [2, 25]]])
    with pytest.raises(jt.InputError, match="ambiguous"):
        load(B='"v.csv"')
    assert_array_equal(load(B='{ file = "v.csv", decimal = "," }').B, [[[1.5], [2.25]]])


@pytest.mark.parametrize(
    "text",
    [
        "mode,steps\n2,3\n0,1\n",
        "Steps;Mode\n3;2\n1;0",
        "2,3\n0,1",
        "mode,steps\n-,-\n2,3\n0,1",
        "mode\n2\n2\n2\n0\n",
        "2,2,2,0",
        "mode,steps,note\n2,3,full load\n0,1,idle",
        "# mode steps\n2 3\n0 1",
    ],
)
def test_a_schedule_comes_from_csv(load, tmp_path, text):
    (tmp_path / "cycle.csv").write_text(text)
    found = load(THREE.tolist(), rest='[scenario]\nschedule = "cycle.csv"')
    assert np.repeat(found.modes, found.steps).tolist() == [2, 2, 2, 0]


@pytest.mark.parametrize("text", ["time,mode\n0,1\n5,2\n", "step,mode\n1,1\n2,2\n3,0\n"])
def test_a_schedule_of_times_is_not_taken_for_durations(load, tmp_path, text):
    (tmp_path / "cycle.csv").write_text(text)
    with pytest.raises(jt.InputError, match="needs 'mode' and 'steps'"):
        load(THREE.tolist(), rest='[scenario]\nschedule = "cycle.csv"')


@pytest.mark.parametrize("stored", [THREE, np.moveaxis(THREE, 0, -1), cells(THREE)])
def test_mat_modes_are_found_on_either_axis_or_in_cells(load, tmp_path, stored):
    trims = np.arange(6.0).reshape(3, 2)
    savemat(
        tmp_path / "m.mat", {"A": stored, "B": np.uint8([200, 3]), "s": {"x": trims.T}, "dt": 0.1}
    )
    found = load('"m.mat:A"', '"m.mat:B"', 'x_trim = "m.mat:s.x"\ndt = "m.mat:dt"')
    assert_array_equal(found.A, THREE)
    assert_array_equal(found.B[0] * 2, [[400], [6]])
    assert_array_equal(found.x_trim, trims)
    assert found.dt == 0.1


def test_a_cube_in_a_mat_file_is_ambiguous_until_the_axis_is_named(load, tmp_path):
    savemat(tmp_path / "m.mat", {"A": np.moveaxis(THREE[:2], 0, -1), "S": sparse.csc_matrix(A)})
    with pytest.raises(jt.InputError, match="ambiguous"):
        load('"m.mat:A"')
    assert_array_equal(load('{ file = "m.mat:A", mode_axis = "last" }').A, THREE[:2])
    assert_array_equal(load('"m.mat:S"').A, [A])


def test_numpy_files_and_lists_of_references(load, tmp_path):
    np.save(tmp_path / "A.npy", A)
    np.savez(tmp_path / "m.npz", half=A / 2, all=THREE)
    assert_array_equal(load('["A.npy", "m.npz:half"]').A, THREE[:2])
    assert_array_equal(load('"m.npz:all"').A, THREE)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("new.mat:A", "Cannot read.*-v7"),
        ("text.mat:A", "It holds: nothing"),
        ("m.mat:Ad", "no variable 'Ad'. It holds: A, name"),
        ("m.mat:name", "not a real numeric array"),
        ("m.mat", "Say which variable"),
        ("objects.npy", "Python objects"),
        ("objects.npz:A", "Python objects"),
        ("huge.csv", "too large"),
        ("absent.csv", "No such file"),
        ("m.mta:A", "neither a number nor a file"),
    ],
)
def test_unreadable_data_says_what_to_do(load, tmp_path, reference, message):
    (tmp_path / "new.mat").write_bytes(
        b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(400)
    )
    (tmp_path / "text.mat").write_text("# Created by Octave\n# name: A\n")
    savemat(tmp_path / "m.mat", {"A": A, "name": "engine"})
    np.save(tmp_path / "objects.npy", cells(THREE))
    np.savez(tmp_path / "objects.npz", A=cells(THREE))
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**25)
    with pytest.raises(jt.InputError, match=message):
        load(f'"{reference}"')


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_problem_file_may_be_in_any_unicode_encoding(load, encoding):
    assert load(model='state_names = ["θ", "ω"]', encoding=encoding).state_names == ["θ", "ω"]


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("[mpc]\nhorizn = 3", "Unknown key 'mpc.horizn'. Did you mean 'horizon'"),
        ("[senario]", "Did you mean 'scenario'"),
        ("horizon = 3", r"belongs under \[mpc\]"),
        ("[mpc", "not valid TOML.*line 5"),
        ("# 20 °C", "line 5, is not UTF-8"),
        ("[mpc]\nu_max = Inf", "in lower case"),
        ("dt = .5", "0.5"),
        ('C = "C:\\Users\\me\\m.mat:C"', "single quotes"),
        ("C = [1 0; 0 1]", "quote it"),
        ("D = 0", "no direct feed-through"),
        ("[scenario]\nsteps = 1000001", "steps holds 1000001"),
        ("", "scenario.steps is missing"),
        ("[scenario]\nsetpoint = 1", 'scenario.reference, .* form = "tracking"'),
        ("[scenario]\nreference = 1", 'Set form = "tracking"'),
        (
            '[scenario]\nsteps = 5\n[[spec]]\nmeasure = "overshoot"\noutput = 0\nlimit = 1',
            'no change of set-point.* form = "tracking"',
        ),
        ("u_scale = 1\n[search]\nu_scale = 2", r"u_scale is under both \[model\] and \[search\]"),
        ("u_scale = -1\n[scenario]\nsteps = 5", "model.u_scale"),
        ("[scenario]\nsteps = 5\n[search]\nu_scale = -1", "search.u_scale"),
    ],
)
def test_a_bad_problem_file_names_the_cause(load, rest, message):
    with pytest.raises(jt.InputError, match=message):
        load(rest=rest, encoding="cp1252")


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("index", [True, False])
def test_a_data_frame_reads_as_meant_with_or_without_its_labels(load, tmp_path, header, index):
    B = np.array([[1.0, 0.5, 0.0], [2.0, 0.25, 1.0]])
    for name, matrix in (("B", B), ("C", B.T)):
        pandas.DataFrame(matrix).to_csv(tmp_path / f"{name}.csv", header=header, index=index)
    found = load(B='"B.csv"', model='C = "C.csv"')
    assert_array_equal(found.B, [B])
    assert_array_equal(found.C, [B.T])


def test_numbering_that_nothing_settles_is_the_users_to_settle(load, tmp_path):
    (tmp_path / "C.csv").write_text("0,1\n2.5,3\n")
    with pytest.raises(jt.InputError, match=r"line 1, is ambiguous.*header = true"):
        load(model='C = "C.csv"')
    assert load(model='C = { file = "C.csv", header = true }').C.tolist() == [[[2.5, 3]]]
    assert load(model='C = { file = "C.csv", header = false }').C.shape == (1, 2, 2)
    (tmp_path / "B.csv").write_text("1,0.5\n2,1\n3,0\n")
    three = (np.eye(3) / 2).tolist()
    with pytest.raises(jt.InputError, match="index = true"):
        load(three, '"B.csv"')
    assert load(three, '{ file = "B.csv", index = true }').B.ravel().tolist() == [0.5, 1, 0]


def test_two_columns_of_whole_numbers_and_a_matrix_as_matlab_writes_it(load, tmp_path):
    (tmp_path / "B.csv").write_text("2,0\n2,5\n")
    found = load('"[.5 -1.25; 0, 0.75]"', '"B.csv"', 'x_trim = "[1; 2]"')
    assert_array_equal(found.A, [A])
    assert (found.B.tolist(), found.x_trim.tolist()) == ([[[2, 0], [2, 5]]], [[1, 2]])


def test_a_matrix_that_is_not_square_is_blamed_itself(load, tmp_path):
    (tmp_path / "A.csv").write_text("5,1,2\n7,3,4\n")
    with pytest.raises(jt.InputError, match=r"model\.A has shape \(2, 3\)"):
        load('"A.csv"')


def test_excel_sheets_are_read_and_their_errors_refused(load, tmp_path):
    book = openpyxl.Workbook()
    for name, rows in {
        "A": [["Model", 2, "of May"], [], *([None, *row] for row in A)],
        "broken": [["#N/A", "#N/A"], *A.tolist()],
        "unsaved": [["=1+1", "=2"], *A.tolist()],
    }.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "m.xlsx")
    assert_array_equal(load('"m.xlsx:A"').A, [A])
    for name, message in (("", "which sheet"), (":broken", "#N/A"), (":unsaved", "formula")):
        with pytest.raises(jt.InputError, match=message):
            load(f'"m.xlsx{name}"')


def test_a_huge_table_or_struct_is_refused_before_it_is_unpacked(load, tmp_path, monkeypatch):
    (tmp_path / "s.csv").write_text("1\n" * 8_000_000)
    with pytest.raises(jt.InputError, match="1,100,000 rows"):
        load(rest='[scenario]\nschedule = "s.csv"')
    (tmp_path / "s.csv").write_text("1,1,1,1\n" * 800_000)
    monkeypatch.setattr("jaxtune.files.tables._split", None)
    with pytest.raises(jt.InputError, match="3,000,000 cells"):
        load(rest='[scenario]\nschedule = "s.csv"')
    savemat(tmp_path / "m.mat", {"s": {"A": np.zeros((600, 600))}}, do_compression=True)
    monkeypatch.setattr("jaxtune.files.binary.MOST_BINARY_BYTES", 2**20)
    monkeypatch.setattr("scipy.io.loadmat", None)
    with pytest.raises(jt.InputError, match="s is too large"):
        load('"m.mat:s.A"')


@pytest.mark.slow
def test_the_summary_states_the_sizes_that_were_read():
    summary = repr(jt.tune(jt.examples.afti16(), max_samples=2))
    assert "4 states, 2 inputs, 2 outputs, 1 mode, 80 steps" in summary


def test_scales_may_stand_under_the_model(load):
    found = load(model="u_scale = 3\nx_scale = [2, 5]")
    assert (found.u_scale.ravel().tolist(), found.x_scale.ravel().tolist()) == ([3], [2, 5])


def test_a_regulator_with_parameters_takes_a_unit_of_time(load):
    rest = "[parameters]\na = { value = 0.5, std = 0.1 }\n[scenario]\nsteps = 5"
    assert load('[["a", 0], [0, 0]]', model='dt = 2\ntime_unit = "s"', rest=rest).dt == 2
