"""The tank of `tank.c` as an FMU, and as a problem."""

import re
import subprocess
import zipfile
from pathlib import Path

import fmpy

# Each variable's name, causality and start value, in the order of their value references.
VARIABLES = [
    *(("tank.h", "output", 0.7), ("q", "input", 0), ("leak", "input", 0), ("k", "parameter", 1)),
    *(("area", "parameter", 5), ("fault", "parameter", 0), ("pause", "parameter", 0)),
    ("guess", "parameter", 0),
]
PROBLEM = """
[parameters]
k = { value = 1, relative = 0.05 }
area = { value = 5, min = 4, max = 6 }

[model]
dt = 1
states = ["h"]
inputs = ["q"]
disturbances = ["leak"]
dxdt = ["(q - leak - k * sqrt(h)) / area"]
x_trim = 1
u_trim = 1

[pid]
u_min = 0.2
u_max = 3

[baseline]
kp = 2
ti = 5

[[scenario]]
name = "step"
steps = 30
x0 = 1.2
reference = [[0, 2]]

[[scenario]]
name = "leak"
steps = 40
disturbance = [[5, 0.2]]
noise = 0.002

[[spec]]
measure = "max_error"
output = "h"
start = 25
limit = 0.1

[[spec]]
measure = "phase_margin"
limit = 30
"""
PLANT = '\n[plant]\nfmu = "tank2.fmu"\nvariables = { h = "tank.h" }\n'


def description(version):
    lines = []
    for reference, (name, causality, start) in enumerate(VARIABLES):
        own = f'name="{name}" valueReference="{reference}" causality="{causality}"'
        own += {"parameter": ' variability="fixed"', "output": ' initial="exact"'}.get(
            causality, ""
        )
        old = f'<ScalarVariable {own}><Real start="{start}"/></ScalarVariable>'
        lines.append(old if version == 2 else f'<Float64 {own} start="{start}"/>')
    token = "guid" if version == 2 else "instantiationToken"
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="tank" {token}="1">
        <CoSimulation modelIdentifier="tank"/>
        <ModelVariables>{"".join(lines)}</ModelVariables><ModelStructure/>
        </fmiModelDescription>"""


def edited(source, target, old, new):
    """A copy of an FMU with one change to its description."""
    with zipfile.ZipFile(source) as given, zipfile.ZipFile(target, "w") as archive:
        for name in given.namelist():
            content = given.read(name)
            assert not name.endswith(".xml") or old.encode() in content
            archive.writestr(name, content.replace(old.encode(), new.encode()))
    return target


def build(folder, flags=()):
    """Writes tank2.fmu and tank3.fmu."""
    binary = folder / f"tank{fmpy.sharedLibraryExtension}"
    source = Path(__file__).with_name("tank.c")
    # The standard asks for every function, though one may only return an error.
    headers = (Path(fmpy.__file__).with_name("c-code") / f"fmi{v}Functions.h" for v in (2, 3))
    every = re.findall(
        r"#define (fmi[23]\w+) +fmi[23]FullName", "".join(map(Path.read_text, headers))
    )
    others = set(every) - set(re.findall(r"fmi[23]\w+", source.read_text()))
    (rest := folder / "others.c").write_text(
        "".join(f"int {name}(void) {{ return 3; }}\n" for name in others)
    )
    subprocess.run(
        ["cc", *flags, "-O2", "-shared", "-fPIC", "-o", binary, source, rest, "-lm"], check=True
    )
    for version, platform in ((2, fmpy.platform), (3, fmpy.platform_tuple)):
        with zipfile.ZipFile(folder / f"tank{version}.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", description(version))
            archive.write(binary, f"binaries/{platform}/{binary.name}")
