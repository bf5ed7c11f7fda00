"""Chromium on the console. A script's error, or a request to another host, fails the test."""

import re
from urllib.parse import urlsplit

from playwright.sync_api import expect

from tests.rig import PATIENCE

expect.set_options(timeout=1000 * PATIENCE)


class Console:
    def __init__(self, browser):
        self.page = page = browser.new_context(
            viewport={"width": 1500, "height": 1000}, timezone_id="Asia/Tokyo"
        ).new_page()
        self.problems, self._host = [], None
        page.set_default_timeout(1000 * PATIENCE)
        page.on("console", lambda message: message.type in ("error", "warning") and self.problems.append(message.text))
        page.on("pageerror", lambda error: self.problems.append(str(error)))
        page.on("request", lambda sent: urlsplit(sent.url).netloc != self._host and self.problems.append(sent.url))

    def open(self, address, route="loops/tank/"):
        self._host = urlsplit(address).netloc
        self.page.goto(f"{address}/#/{route}")

    def reach(self, target):
        """By the Tab key alone."""
        expect(target).to_be_visible()
        for _ in range(200):
            if target.evaluate("element => element === document.activeElement"):
                return
            self.page.keyboard.press("Tab")
        raise AssertionError(f"the keyboard cannot reach {target}")

    def press(self, name, role="button"):
        self.reach(self._top().get_by_role(role, name=name, exact=True))
        self.page.keyboard.press("Enter")

    def type(self, label, text):
        self.reach(self._top().get_by_label(label, exact=True))
        self.page.keyboard.press("Control+A")
        self.page.keyboard.type(text)

    def confirm(self, *row):
        """The dialog must show this old and new."""
        self.sees(re.compile(".*".join(map(re.escape, row))), self.page.locator("dialog[open]").last)
        self.press("Confirm")
        expect(self.page.locator("dialog")).to_have_count(0)

    def sees(self, text, within=None):
        expect(within or self.page.locator("body")).to_contain_text(text)

    def allow(self, pattern):
        """The browser itself logs each refusal and each failed connection."""
        self.problems[:] = [problem for problem in self.problems if not re.search(pattern, problem)]

    def _top(self):
        dialogs = self.page.locator("dialog[open]")
        return dialogs.last if dialogs.count() else self.page
