import ast
import re
from pathlib import Path

import pytest

import jaxtune as jt
from tests.release import surface

PACKAGE = Path(jt.__file__).parent


@pytest.mark.parametrize("name", surface.names())
def test_every_public_argument_is_documented(name):
    value = surface.names()[name]
    quoted = " ".join(re.findall("`(.*?)`", value.__doc__, re.S))
    arguments = surface.described(value).get("arguments", ())
    assert [word for word, *_ in arguments if not re.search(rf"\b{word}\b", quoted)] == []


def test_private_attributes_stay_in_the_module_that_defines_them():
    trespasses = []
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Attribute) and re.fullmatch("_[a-z_]+", node.attr):
                exempt = (
                    node.attr
                    in ("_replace", "_asdict", "_fields", "_make", "_field_defaults", "_exit")
                    or "__" in node.attr
                )
                if not exempt and not re.search(rf"(self\.|def |    ){node.attr}\b", text):
                    trespasses.append(f"{path.name}: {node.attr}")
    assert trespasses == []


def test_only_assembly_reads_a_problems_keys_and_the_public_packages_define_nothing():
    sources = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    packages = {path: path.relative_to(PACKAGE).parts[0] for path in sources}
    reading = {packages[path] for path, text in sources.items() if "ProblemArguments" in text}
    assert reading == {"assembly"}
    public = [text for path, text in sources.items() if packages[path] in ("loop", "mpc", "pid")]
    assert len(public) >= 3
    assert [text for text in public if re.search("^(def|class) ", text, re.M)] == []
