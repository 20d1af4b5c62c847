"""The manual's examples. `python` and `sh` blocks run; `bash` ones need data or hardware, and are only composed."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

from tailmargin.launch.config import compose
from tailmargin.launch.settings import settings_of

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    """Return the headings as GitHub links to them: in lower case, without punctuation, and with hyphens for spaces."""
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if {"python", "sh"} & dict(blocks(page)).keys()], ids=lambda page: page.name
)
def test_examples_run(tmp_path, page):
    (tmp_path / "train.py").symlink_to(ROOT / "train.py")
    scripts = {"python": "", "sh": ""}
    for language, code in blocks(page):
        if named := re.match(r"# (\S+\.(py|yaml))\n", code):
            (tmp_path / named[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / named[1]).write_text(code, encoding="utf-8")
        elif language in scripts:
            scripts[language] += code
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for command in ([sys.executable, "-c", scripts["python"]], ["sh", "-ec", scripts["sh"]]):
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr


def test_the_other_training_commands_have_valid_configs():
    lines = [
        line for page in PAGES for language, code in blocks(page) if language == "bash" for line in code.splitlines()
    ]
    commands = [shlex.split(line, comments=True)[2:] for line in lines if line.startswith("python train.py")]
    assert commands
    for words in commands:
        assert settings_of(
            compose(word if "[" in word else word.split(",")[0] for word in words if word != "-m")
        ).loss.name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            assert anchor in anchors(path)
