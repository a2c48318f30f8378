import re
from difflib import SequenceMatcher
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

from experiments import write_docs
from experiments.common import ROOT
from jaxtune import examples
from jaxtune.assembly import keys
from jaxtune.margins.measures import LOOP_MEASURES
from jaxtune.metrics.measures import METRICS
from tests.export.tools import needs
from tests.manual import snippets

TEXTS = {page: page.read_text(encoding="utf-8") for page in write_docs.pages()}
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]?\d+)?")
README, FIRST_LOOP = ROOT / "README.md", ROOT / "docs" / "tutorials" / "first-loop.md"


def reference(name):
    return TEXTS[ROOT / "docs" / "reference" / f"{name}.md"]


def blocks(text, *languages):
    return [found[4] for found in snippets.BLOCK.finditer(text) if found[3] in languages]


def differences(fresh, shown):
    """Between two pages' blocks of output.

    Rounding can steer `optimise` elsewhere. So after one, the verdict and the labels must be the
    same, and nearly all of the other words. Before one, every word and number must agree.
    """
    found, has_searched = [], False
    for new, old in zip(*map(snippets.BLOCK.finditer, (fresh, shown)), strict=True):
        has_searched |= old[3] != "text" and bool(re.search(r"\boptimise[ (]", old[4]))
        if old[1]:
            (words, numbers), (old_words, old_numbers) = map(words_and_numbers, (new[4], old[4]))
            if has_searched:
                labels = [re.findall(r"^\S.*?(?=  )", each[4], re.M) for each in (new, old)]
                share = SequenceMatcher(None, words, old_words, autojunk=False).ratio()
                agrees = labels[0] == labels[1] and share >= 0.9
            else:
                agrees = words == old_words and numbers == pytest.approx(old_numbers, rel=2e-3)
            if not (agrees and old[4].strip()):
                found.append(new[4])
    return found


def words_and_numbers(output):
    output = re.sub(r"^Time .*", "Time", output, flags=re.M)
    numbers = [float(each.replace(",", "")) for each in NUMBER.findall(output)]
    return NUMBER.sub("#", output).split(), numbers


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.name) for p, text in TEXTS.items() if "<!-- output" in text]
)
def test_a_change_to_any_block_of_output_would_be_seen(page):
    text = TEXTS[page]
    assert differences(text, text) == []
    for block in (each for each in snippets.BLOCK.finditer(text) if each[1]):
        for changed in ("", re.sub(r"\w\b", "x", block[4])):
            assert differences(text[: block.start(4)] + changed + text[block.end(4) :], text)


def test_a_wrong_number_is_seen_where_no_search_came_before_it():
    text = TEXTS[ROOT / "docs" / "explanation" / "margins.md"]
    assert differences(re.sub(r"(?<=disk_margin: )0", "1", text), text)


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
@pytest.mark.optimised
def test_every_snippet_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fresh = snippets.with_fresh_output(TEXTS[page])
    plt.close("all")
    assert differences(fresh, TEXTS[page]) == []
    assert all((snippets.IMAGES / each.name).exists() for each in Path().glob("*.png"))


def test_the_manuals_copies_of_the_figures_are_up_to_date():
    copies = write_docs.copied_figures()
    assert copies
    assert [copy.name for copy, of in copies.items() if copy.read_bytes() != of.read_bytes()] == []


def test_the_readmes_example_is_the_first_tutorials_which_runs():
    _, problem, command, output = blocks(TEXTS[README], "toml", "sh", "text")
    assert [problem, command] == blocks(TEXTS[FIRST_LOOP], "toml", "sh")[:2]
    assert blocks(TEXTS[FIRST_LOOP], "text")[0].startswith(output.removesuffix("...\n"))


@pytest.mark.slow
def test_the_readmes_gradient_is_that_of_finite_differences():
    names, (code,) = {}, blocks(TEXTS[README], "python")
    exec(code, names)
    fleet_cost, step = jax.jit(names["fleet_cost"]), 1e-2
    slope = (fleet_cost(0.1 + step) - fleet_cost(0.1 - step)) / (2 * step)
    assert float(names["slope"]) == pytest.approx(float(slope), rel=0.02)


def test_the_reference_has_every_key_measure_and_example():
    rows = " ".join(re.findall(r"^\| (.*?) \|", reference("problem-files"), re.M))
    assert {*keys.TABLE_OF, *METRICS} - set(re.findall(r"`(\w+)`", rows)) == set()
    assert [each for each in LOOP_MEASURES if f"`{each}`" not in reference("problem-files")] == []
    assert [each for each in examples.__all__ if f"`{each}`" not in reference("examples")] == []
