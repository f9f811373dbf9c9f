import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", ["site-file.md", "commands.md"])
def test_reference_pages_are_current(name):
    folder = ROOT / "docs" / "reference"
    page = runpy.run_path(str(folder / "generate.py"))["PAGES"][name]()
    assert (folder / name).read_text() == page, "run `make docs`"


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_links_lead_from_the_front_pages_to_every_page():
    reached = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "docs" / "index.md"]
    for page in reached:
        linked = {
            (page.parent / path).resolve() for path in re.findall(r"\]\(([^)#:]*\.md)", page.read_text())
        }
        reached += [target for target in PAGES if target in linked and target not in reached]
    assert [page.name for page in PAGES if page not in reached] == []
