"""Runs each walk-through and saves its `figure` as a picture: python docs/make_pictures.py [PAGE]

It needs the extras `test` and `simbench`, and Chromium on the path.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

DOCS = Path(__file__).absolute().parent


def figure_of(page: Path) -> str:
    names: dict = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code in re.findall(r"(?s)```python\n(.*?)```", page.read_text(encoding="utf-8")):
            exec(code, names)
            if "figure" in names:  # later blocks may read what a command has written
                break
    return names["figure"].update_layout(width=900).to_html(config={"staticPlot": True})


PAGES = "schedule", "pypsa-study", "hosting", "connection-study", "import-limits", "paper"
for name in sys.argv[1:] or PAGES:
    html = figure_of(DOCS / f"{name}.md")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(offline=True)
        tab.set_content(html)
        tab.locator(".svg-container").screenshot(path=DOCS / "pictures" / f"{name}.png")
