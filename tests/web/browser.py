"""Headless Chromium, and the dashboard as a test sees it there."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.waiting import eventually
from tests.web.programs import program

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium():
    path = program("chromium", "chromium-browser")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


class Dashboard:
    """An open page. ``faults`` are its script errors and its breaches of the security policy."""

    def __init__(self, browser, url):
        self.page = browser.new_page(viewport={"width": 1440, "height": 900})
        self.faults, self.requests = [], []
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))
        self.page.on("console", self._note)
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.goto(url)

    def _note(self, message):
        if message.type == "error" and "Failed to load resource" not in message.text:
            self.faults.append(message.text)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.page.close()
        assert self.faults == []

    def text(self, selector):
        """What can be seen of the elements."""
        return "\n".join(self.page.locator(f"{selector} >> visible=true").all_inner_texts())

    def wait_for(self, selector, words):
        eventually(lambda: words in self.text(selector), f"{words!r} in {selector}", 30, 0.1)

    def graph(self, expression):
        """Evaluate an expression on the page's ``graph``."""
        return self.page.evaluate(f"import('./main.js').then(({{graph}}) => {expression})")

    def links(self):
        """How each link is drawn, by its two ports."""
        return {edge["id"]: edge for edge in self.graph("graph.edges.get()")}

    def highlighted(self):
        return {id for id, edge in self.links().items() if edge["color"]["color"] == "#ffffff"}

    def positions(self):
        """Each switch's place on the screen, in pixels."""
        return self.graph(
            "Object.fromEntries(Object.entries(graph.drawing.getPositions())"
            ".map(([id, at]) => [id, Object.values(graph.drawing.canvasToDOM(at))]))"
        )

    def trace(self, src, dst):
        self.page.fill("#src", src)
        self.page.fill("#dst", dst)
        self.page.get_by_role("button", name="Trace").click()
