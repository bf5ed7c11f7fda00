"""How soon a long trend is drawn, and whether open consoles delay a fast loop."""

import shutil
import time
from contextlib import suppress
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from server.reports.content import Table
from studies.benchmarks.endurance import FAST, ROWS, SAMPLE_TIME, counters, fitted, log_samples
from studies.benchmarks.processes import Served, load_psutil, peer, reactor_in_auto
from studies.results import Progress, Results, StudyError

CONSOLES, WATCHED = 20, 60.0  # and for so many seconds
DRAWINGS = 5
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
SPIKE = 15.0  # of CA, in one sample
# From the click until a frame has shown the thinned trend.
DRAW = """async () => {
  const began = performance.now();
  const fetched = new Promise((done) => new PerformanceObserver((list, observer) => {
    if (list.getEntries().some(({name}) => name.includes("/trend?"))) (observer.disconnect(), done());
  }).observe({type: "resource"}));
  const [period, buttons] = [document.querySelector(".period"), [...document.querySelectorAll("button")]];
  const frame = () => new Promise(requestAnimationFrame);
  buttons.find((button) => button.textContent === "All").click();
  await fetched;
  const length = () => period.textContent.split(" to ").map(Date.parse).reduce((start, end) => end - start);
  while (length() < 8e7) await frame();
  await frame(); await frame();
  return performance.now() - began;
}"""


def run(progress: Progress) -> Results:
    sync_playwright = peer("playwright.sync_api", "playwright").sync_playwright
    if CHROMIUM is None:
        raise StudyError("this study needs Chromium")
    data, model = fitted(progress)
    with TemporaryDirectory(ignore_cleanup_errors=True) as name, sync_playwright() as playwright:
        log_samples(Path(name), data, progress, {ROWS // 3: {"CA": SPIKE}})
        with reactor_in_auto(Path(name), model, f"--clock --pace {SAMPLE_TIME}", FAST) as served:
            progress("waiting for the summaries")
            began = time.monotonic()
            while not (trend := served.api.call("GET", "/trend"))["complete"]:
                pass
            figures = {
                "samples": ROWS,
                "first_summaries_seconds": time.monotonic() - began,
                "points": len(trend["time"]),
                "spike_survives": float(SPIKE in trend["values"]["CA"]),
                "missed_while_summarising": counters(served.api.metrics())["overruns_total"],
            }
            figures |= _in_browser(playwright.chromium.launch(executable_path=CHROMIUM), served, progress)
    table = Table.of("The console", figures)
    return Results([table], figures, title="The console")


def _in_browser(browser: Any, served: Served, progress: Progress) -> dict[str, float]:
    def opened() -> Any:
        page = browser.new_context(viewport={"width": 1400, "height": 900}).new_page()
        page.set_default_timeout(180_000)
        page.goto(served.api.url.replace("api/v1", "#"))
        page.locator(".chart").first.wait_for()
        return page

    progress("drawing")
    drawings = []
    for _ in range(DRAWINGS):
        page = opened()
        drawings.append(page.evaluate(DRAW) / 1000)
        page.context.close()
    progress(f"opening {CONSOLES} consoles")
    psutil, pages = load_psutil(), []
    for _ in range(CONSOLES):
        pages.append(opened())
        # The browsers would be on other machines, so here they get only what the server leaves.
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                if "chrom" in child.name():
                    child.nice(getattr(psutil, "IDLE_PRIORITY_CLASS", 19))
    before = counters(served.api.metrics())
    pages[0].wait_for_timeout(1000 * WATCHED)
    counts = {name: value - before[name] for name, value in counters(served.api.metrics()).items()}
    return {
        "median_drawing_seconds": median(drawings),
        "slowest_drawing_seconds": max(drawings),
        "connections": sum(link.status == "ESTABLISHED" for link in served.process.net_connections()) - 1,
        "samples_watched": counts["samples_total"],
        "missed_while_watched": counts["overruns_total"],
        "mean_lateness_ms": 1000 * counts["lateness_seconds_sum"] / counts["samples_total"],
    }
