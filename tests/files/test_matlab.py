import shutil
import subprocess
import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat

import jaxtune as jt
from jaxtune.files.matlab import read_variable
from tests.files.test_files import THREE, A, cells

with warnings.catch_warnings(action="ignore"):
    import matio
    from matio.utils.matclass import MatlabOpaque

pytestmark = pytest.mark.filterwarnings("ignore:::matio")

IN_OCTAVE = {
    "[0.5 -1.25; 0 0.75]": A,
    "single([1 2; 3 4])": [[1, 2], [3, 4]],
    "int8([1 2 3; 4 5 6])": [[1, 2, 3], [4, 5, 6]],
    "reshape(1:12, 2, 3, 2)": np.arange(1, 13).reshape((2, 3, 2), order="F"),
    "2 * eye(2, 3)": 2 * np.eye(2, 3),
    "eye(3)(:, [2 3 1])": np.eye(3)[:, [1, 2, 0]],
    "eye(3)([2 3 1], :)": np.eye(3)[[1, 2, 0]],
    "sparse([0 2; 3 0; 0 4])": [[0, 2], [3, 0], [0, 4]],
    "1:2:6": [[1, 3, 5]],
    "-Inf": [[-np.inf]],
    "[true false]": [[1, 0]],
    "{[1 2], [3 4]}": [[[1, 2]], [[3, 4]]],
}


@pytest.mark.skipif(shutil.which("octave-cli") is None, reason="Octave is not installed")
def test_what_octave_saves_by_default_is_read(tmp_path):
    script = "".join(f"v{index} = {value};" for index, value in enumerate(IN_OCTAVE))
    script += "a.name = 'x'; a.inner.B = [1 2]; c = [1i 2]; s(1).A = 1; s(2).A = 2; save m.mat"
    subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    path = tmp_path / "m.mat"
    for index, expected in enumerate(IN_OCTAVE.values()):
        assert_array_equal(read_variable(path, f"v{index}"), np.array(expected, float), strict=True)
    assert_array_equal(read_variable(path, "a.inner.B"), [[1, 2]])
    assert_array_equal(read_variable(path, "s.A"), [[[1]], [[2]]])
    with pytest.raises(jt.InputError, match="not a real numeric array"):
        read_variable(path, "c")


def test_octaves_text_is_recognised_under_any_ending(load, tmp_path):
    (tmp_path / "I.txt").write_text(
        "# name: I\n# type: diagonal matrix\n# rows: 2\n# columns: 2\n0.5\n0.25\n"
    )
    assert_array_equal(load('"I.txt"').A, [np.diag([0.5, 0.25])])


def test_version_7_3(tmp_path):
    path, cube = tmp_path / "m.mat", np.arange(24.0).reshape(2, 3, 4)
    plant = np.array([[(A,)]], [("A", object)])
    content = {"cube": cube, "modes": cells(THREE)[None], "S": sparse.csc_matrix(A), "s": plant}
    matio.save_to_mat(str(path), content, version="v7.3")
    for name, expected in (("cube", cube), ("modes", THREE), ("S", A), ("s.A", A)):
        assert_array_equal(read_variable(path, name), expected)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_arrays_beside_an_ss_object_and_the_object_itself(version, tmp_path, monkeypatch):
    def system(delay):
        delays = np.array([[(np.full((1, 1), delay),)]], [("Input", object)])
        data = dict.fromkeys("abcd", A) | {"e": np.zeros((0, 0)), "Ts": np.zeros((1, 1))}
        data = MatlabOpaque(properties=data | {"Delay": delays}, classname="ltipack.ssdata")
        return MatlabOpaque(properties={"Data_": data}, classname="ss")

    path = tmp_path / "m.mat"
    matio.save_to_mat(str(path), {"B": 2 * A, "sys": system(0.0), "late": system(1.0)}, version)
    assert_array_equal(read_variable(path, "sys.A"), A)
    with pytest.raises(jt.InputError, match="delays"):
        read_variable(path, "late.A")
    monkeypatch.setitem(sys.modules, "matio", None)
    assert_array_equal(read_variable(path, "B"), 2 * A)
    with pytest.raises(jt.InputError, match="pip install mat-io"):
        read_variable(path, "sys.A")


def test_a_refusal_holds_no_view_of_the_file(tmp_path, monkeypatch):
    """Python 3.12 can crash when it collects one along with the traceback."""
    savemat(tmp_path / "m.mat", {"A": np.zeros((600, 600))}, do_compression=True)
    monkeypatch.setattr("jaxtune.files.binary.MOST_BINARY_BYTES", 2**20)
    with pytest.raises(jt.InputError, match="A is too large") as refusal:
        read_variable(tmp_path / "m.mat", "A")
    held = [value for entry in refusal.traceback for value in entry.locals.values()]
    assert not any(isinstance(value, memoryview) for value in held)
