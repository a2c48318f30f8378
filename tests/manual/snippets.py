"""Runs the manual's snippets. `python -m tests.manual.snippets [PAGE ...]` rewrites their output.

Each page runs from top to bottom in an empty folder. A block's language says what is done with it:

    toml     "# name.toml" writes that file, and "# name.toml, continued" adds to it.
             Any other block must be an excerpt of a file that is there.
    c        "/* name.c */" writes that file.
    sh       Each line runs. It must end with status 0, or with the one that its comment names.
    python   It runs, with the names of the page's earlier blocks.
    matlab   Octave runs it.

A text block after `<!-- output -->` holds what the block before it printed. With
`<!-- output until LABEL -->`, it stops before the line that starts with that label.
"""

import io
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib

from experiments.common import ROOT
from experiments.write_docs import pages
from jaxtune.cli import main

BLOCK = re.compile(r"(<!-- output(?: until (\w+))? -->\n)?```(\w+)\n(.*?)```", re.S)
IMAGES = ROOT / "docs" / "images"
_WIDTH = 104
# CI runs the set-up commands itself, and the experiments have tests of their own.
_RUN_ELSEWHERE = "pip install", "python -m experiments"


def programs_needed(text):
    needs_c = "\ncc " in text or '.fmu"' in text
    return ["cc"] * needs_c + ["octave-cli"] * ("```matlab" in text)


def has_snippets(text):
    return any(found[3] != "text" for found in BLOCK.finditer(text))


def with_fresh_output(text):
    """Runs the page in the present folder."""
    names, printed = {}, ""
    if '.fmu"' in text:
        from tests.external import tank

        tank.build(Path.cwd())

    def run(block):
        nonlocal printed
        is_output, last_label, language, code = block.groups()
        if is_output:
            shown = printed.partition(f"\n{last_label}")[0] + "\n...\n" if last_label else printed
            return f"{is_output}```text\n{shown}```"
        with redirect_stdout(io.StringIO()) as captured:
            _run(language, code, names)
        printed = "".join(map(_wrapped, captured.getvalue().splitlines()))
        return block[0]

    return BLOCK.sub(run, text)


def _wrapped(line):
    """A summary's sentence goes on under its first word. Rows of a table stay whole."""
    label = re.match(r"(.{0,14}?  +)?", line)[0]
    if len(line) <= _WIDTH or "  " in line[len(label) :]:
        return line + "\n"
    return textwrap.fill(line, _WIDTH, subsequent_indent=" " * len(label)) + "\n"


def _run(language, code, names):
    named = re.match(r"(?:#|/\*) (\w+\.(?:toml|c))(, continued)?( \*/)?\n", code)
    if language in ("toml", "c") and named:
        with open(named[1], "a" if named[2] else "w", encoding="utf-8") as file:
            file.write(code)
    elif language == "toml":
        assert any(code in path.read_text(encoding="utf-8") for path in Path().glob("*.toml")), code
    elif language == "python":
        exec(code, names)
    elif language == "matlab":
        subprocess.run(["octave-cli", "--eval", code], check=True)
    elif language == "sh":
        for line in code.splitlines():
            _run_command(line)
    else:
        assert language == "text", language


def _run_command(line):
    if line.startswith(_RUN_ELSEWHERE):
        return
    words, stated = shlex.split(line, comments=True), re.search(r"# status (\d)", line)
    if words[0] == "jaxtune":
        status = main(words[1:])
    else:
        done = subprocess.run(words, stdout=subprocess.PIPE, text=True)
        print(done.stdout, end="")
        status = done.returncode
    assert status == (int(stated[1]) if stated else 0), line


def rewrite(page):
    with TemporaryDirectory() as folder, chdir(folder):
        page.write_text(with_fresh_output(page.read_text(encoding="utf-8")), encoding="utf-8")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, IMAGES)


if __name__ == "__main__":
    matplotlib.use("Agg")
    for each in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        rewrite(each)
