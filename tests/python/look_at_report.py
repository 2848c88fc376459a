"""Opens a report in headless Chromium and prints, as JSON, what is visible under each cost.

Usage: look_at_report.py PAGE BROWSER
"""

import json
import sys
from pathlib import Path
from xml.etree import ElementTree

from playwright.sync_api import sync_playwright

# The test must talk to no server, and Chromium would by itself.
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
VISIBLE_FIGURES = """() => Object.fromEntries(
  [...document.querySelectorAll('figure')].filter(f => f.offsetHeight > 0).map(figure => {
    const all = selector => [...figure.querySelectorAll(selector)];
    const box = element => element.getBoundingClientRect();
    const curves = all('polyline[stroke-width="4"]').filter(line => box(line).width > 20);
    const isClipped = text => box(text).left < box(figure).left - 1
      || box(text).right > box(figure).right + 1;
    return [figure.ariaLabel, {
      curves: new Set(curves.map(line => line.getAttribute('stroke'))).size,
      widths: curves.map(line => line.getBBox().width),
      bands: all('polygon').filter(band => box(band).height > 0).length,
      text: all('text').map(text => text.textContent.trim().replace(/ +/g, ' ')).join('|'),
      clipped: all('text').filter(isClipped).map(text => text.textContent),
    }];
  }))"""


def is_malformed(path: Path) -> bool:
    try:
        return any(element.tag.endswith("script") for element in ElementTree.parse(path).iter())
    except ElementTree.ParseError:
        return True


def main() -> None:
    path = Path(sys.argv[1]).resolve()
    requests: list[str] = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=sys.argv[2], args=QUIET).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        figures = {}
        for label in page.locator("label").all():
            label.click()
            figures[label.inner_text()] = page.evaluate(VISIBLE_FIGURES)
        foreign = page.locator("script, b, img").evaluate_all("all => all.map(e => e.outerHTML)")
        text = page.inner_text("body")
    files = path.with_name(f"{path.stem}_figures").iterdir()
    seen = {
        "figures": figures,
        "text": text,
        "requests": [url for url in requests if url != path.as_uri()],
        "foreign_elements": foreign,
        "malformed_files": [file.name for file in files if is_malformed(file)],
    }
    print(json.dumps(seen))


if __name__ == "__main__":
    main()
