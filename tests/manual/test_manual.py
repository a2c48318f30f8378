import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from experiments import write_docs
from experiments.common import ROOT
from jaxtune import examples, keys
from jaxtune.margins.measures import LOOP_MEASURES
from jaxtune.metrics.measures import METRICS
from tests.export.tools import needs
from tests.manual import snippets

TEXTS = {page: page.read_text(encoding="utf-8") for page in write_docs.pages()}
README, FIRST_LOOP = ROOT / "README.md", ROOT / "docs" / "tutorials" / "first-loop.md"


def reference(name):
    return TEXTS[ROOT / "docs" / "reference" / f"{name}.md"]


def blocks(text, *languages):
    return [found[4] for found in snippets.BLOCK.finditer(text) if found[3] in languages]


def line_labels(text):
    """The first word of each line of output. Its numbers depend on the machine's rounding."""
    return [re.findall(r"^[A-Za-z]+", each, re.M) for each in blocks(text, "text")]


@pytest.mark.parametrize("page", TEXTS, ids=lambda page: page.name)
def test_the_tables_agree_with_the_data_and_the_links_lead_somewhere(page):
    assert write_docs.rewritten(TEXTS[page]) == TEXTS[page]
    for target in re.findall(r"\]\((?!http)([^)#]+)", TEXTS[page]):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=needs(*snippets.programs_needed(text)))
        for page, text in TEXTS.items()
        if snippets.has_snippets(text) and page != README
    ],
)
def test_every_snippet_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fresh = snippets.with_fresh_output(TEXTS[page])
    plt.close("all")
    assert line_labels(fresh) == line_labels(TEXTS[page])
    assert all((snippets.IMAGES / each.name).exists() for each in Path().glob("*.png"))


def test_the_readmes_example_is_the_first_tutorials_which_runs():
    _, problem, command, output = blocks(TEXTS[README], "toml", "sh", "text")
    assert [problem, command] == blocks(TEXTS[FIRST_LOOP], "toml", "sh")[:2]
    assert blocks(TEXTS[FIRST_LOOP], "text")[0].startswith(output.removesuffix("...\n"))


def test_the_reference_has_every_key_measure_and_example():
    rows = " ".join(re.findall(r"^\| (.*?) \|", reference("problem-files"), re.M))
    assert {*keys.TABLE_OF, *METRICS} - set(re.findall(r"`(\w+)`", rows)) == set()
    assert [each for each in LOOP_MEASURES if f"`{each}`" not in reference("problem-files")] == []
    assert [each for each in examples.__all__ if f"`{each}`" not in reference("examples")] == []
