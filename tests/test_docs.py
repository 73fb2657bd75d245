"""Runs the documented examples: `python` blocks, and the lic-jax lines of `sh` blocks."""

import re
import shlex
import shutil

import pytest

import support
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.stem)
def test_the_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in "photos", "held_out", "kodak":
        support.write_photos(tmp_path / folder, count=1)
    shutil.copy("photos/0.png", "photo.png")
    for language, text in examples(page):
        if language == "python":
            exec(text, {})
            continue
        for program, *arguments in filter(None, map(shlex.split, text.splitlines())):
            if program == "lic-jax":
                short = ["--size=tiny", "--steps=2"] if arguments[0] in ("train", "sweep") else []
                cli(*arguments, *short).ok()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
