"""Calls to a dashboard, and checks of a page by outside programs."""

import json
import os
import subprocess
import time
import urllib.error
import urllib.request

from tests.support.tools import REPOSITORY, once, tool

_SCRIPTS = {"axe-core@4.14.1": "axe-core/axe.min.js", "jsqr@1.4.0": "jsqr/dist/jsQR.js"}
_DECODE = """async (svg) => {
    const canvas = Object.assign(document.createElement("canvas"), { width: 400, height: 400 });
    const [pen, box] = [canvas.getContext("2d"), svg.viewBox.baseVal];
    pen.fillStyle = getComputedStyle(svg).backgroundColor;
    pen.fillRect(0, 0, 400, 400);
    pen.scale(400 / box.width, 400 / box.height);
    pen.translate(-box.x, -box.y);
    pen.fillStyle = getComputedStyle(svg.firstChild).fill;
    pen.fill(new Path2D(svg.firstChild.getAttribute("d")));
    return jsQR(pen.getImageData(0, 0, 400, 400).data, 400, 400, { inversionAttempts: "dontInvert" }).data;
}"""


class Web:
    """Needs `url` and `token`."""

    def call(self, method, path, body=None, token=True, **headers):
        if token:
            headers["Authorization"] = f"Bearer {self.token if token is True else token}"
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        try:
            response = urllib.request.urlopen(urllib.request.Request(self.url + path, data, headers, method=method))
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.read().decode()

    def get(self, path):
        status, text = self.call("GET", path)
        assert status == 200, text
        return json.loads(text)


def _load(page, package):
    def install(folder):
        options = ["--no-audit", "--no-fund", "--ignore-scripts", "--prefix", folder]
        subprocess.run([tool("npm"), "install", *options, package], check=True, capture_output=True)

    page.evaluate(
        (once(REPOSITORY / ".cache" / package, install) / "node_modules" / _SCRIPTS[package]).read_text() + ";0"
    )


def scan(page, svg):
    """What a phone would read from a QR code."""
    _load(page, "jsqr@1.4.0")
    return svg.evaluate(_DECODE)


def assert_fit_for_all(page):
    """In light and dark, axe-core finds nothing serious, and nothing is wider than the screen."""
    _load(page, "axe-core@4.14.1")
    for scheme in ("dark", "light"):
        page.emulate_media(color_scheme=scheme)
        found = page.evaluate("axe.run({ preload: false })")["violations"]
        serious = [(v["id"], n["html"]) for v in found if v["impact"] in ("serious", "critical") for n in v["nodes"]]
        assert not serious, scheme
        if folder := os.environ.get("GRIDHOP_PICTURES"):
            page.screenshot(
                path=f"{folder}/{time.time():.2f}-{page.viewport_size['width']}-{scheme}.png", full_page=True
            )
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
