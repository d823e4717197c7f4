"""Every example in the README and the manual runs, page by page, beside one spreadsheet."""

import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

import aquajax as aj

ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(p.read_text())
]


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.parent != ROOT)) for p in PAGES],
)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    aj.nsukka().to_dataframe().to_excel("ponds.xlsx", index=False)
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("aquajax "):
                finished = cli(*shlex.split(line, comments=True)[1:])
                assert finished.code == 0, f"{line}\n{finished.err}"
    pyplot.close("all")
