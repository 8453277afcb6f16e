"""Headless Chromium with a real mouse, keyboard and fingers, through its DevTools pipe."""

import base64
import json
import os
import select
import shutil
import subprocess

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
IS_AVAILABLE = CHROMIUM is not None and os.name == "posix"

_FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--remote-debugging-pipe"),
    # These keep one process for all pages, which is much quicker.
    "--disable-features=BackForwardCache,RenderDocument,ProactivelySwapBrowsingInstance",
    # Chromium does not start as root with its sandbox.
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
# Chromium listens on descriptor 3 and answers on 4.
_WITH_PIPES = 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
_PATIENCE = 60
_KEY_CODES = {"Tab": 9, "Enter": 13, "Escape": 27, "End": 35, "Home": 36}
_KEY_CODES |= {"ArrowLeft": 37, "ArrowUp": 38, "ArrowRight": 39, "ArrowDown": 40}
_SHIFT = 8
_HELPERS = """
window.one = (query) => document.querySelector(query);
window.all = (query) => [...document.querySelectorAll(query)];
window.shown = (query) => all(query).filter((element) => element.checkVisibility());
window.disc = (name) => all("#graph circle").find((circle) => circle.textContent === name);
window.middle = (element) => {
  const { x, y, width, height } = element.getBoundingClientRect();
  return [x + width / 2, y + height / 2];
};
"""


class Browser:
    """One tab. `events` has what the browser has reported since a page was opened."""

    def __init__(self, profile):
        command = ["sh", "-c", _WITH_PIPES, "sh", CHROMIUM, *_FLAGS, f"--user-data-dir={profile}"]
        self._process = subprocess.Popen(
            [*command, "about:blank"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        self._unread, self._count, self._tab, self.events = b"", 0, {}, []
        self.send("Target.setDiscoverTargets", discover=True, filter=[{"type": "page"}])
        target = self.wait_for("Target.targetCreated")["targetInfo"]["targetId"]
        self._tab = self.send("Target.attachToTarget", targetId=target, flatten=True)
        for domain in ("Page", "Runtime", "Network", "Log"):
            self.send(f"{domain}.enable")
        self.send("Page.addScriptToEvaluateOnNewDocument", source=_HELPERS)
        self.send("Emulation.setFocusEmulationEnabled", enabled=True)
        still = {"name": "prefers-reduced-motion", "value": "reduce"}
        self.send("Emulation.setEmulatedMedia", features=[still])

    def close(self):
        with self._process:  # Chromium ends when its pipe closes.
            pass

    def _read(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], _PATIENCE)[0], "Chromium hangs"
            more = self._process.stdout.read(2**20)
            assert more, "Chromium has ended"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        if "method" in (message := json.loads(message)):
            self.events.append(message)
        return message

    def send(self, method, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params, **self._tab}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while (answer := self._read()).get("id") != self._count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def wait_for(self, method, **params):
        while True:
            for event in self.events:
                if event["method"] == method and params.items() <= event["params"].items():
                    self.events.remove(event)
                    return event["params"]
            self._read()

    def open(self, path, width=1280, height=800, is_phone=False):
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": is_phone}
        self.send("Emulation.setDeviceMetricsOverride", **screen)
        self.send("Emulation.setTouchEmulationEnabled", enabled=is_phone, maxTouchPoints=2)
        self.events.clear()
        # From the same address, the page would come back as it was left.
        self.send("Page.navigate", url=f"{path.as_uri()}?{self._count}")
        self.wait_for("Page.loadEventFired")
        self.settle()

    def reload(self):
        self.send("Page.reload")
        self.wait_for("Page.loadEventFired")
        self.settle()

    def faults(self):
        """Scripts' errors, what the page's policy refused, and requests for any other file."""
        found = []
        for event in self.events:
            method, params = event["method"], event["params"]
            if method == "Network.requestWillBeSent":
                is_own = params["type"] == "Document" or params["request"]["url"][:5] == "data:"
                found += [] if is_own else [params["request"]["url"]]
            elif (
                method == "Runtime.exceptionThrown"
                or params.get("entry", {}).get("level") == "error"
            ):
                found.append(params)
        return found

    def value(self, script):
        answer = self.send(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer["result"]
        return answer["result"].get("value")

    def settle(self):
        self.value("new Promise((go) => requestAnimationFrame(() => requestAnimationFrame(go)))")

    def texts(self, query):
        """Those of the elements that a reader can see."""
        return self.value(f"shown({query!r}).map((element) => element.textContent.trim())")

    def reach(self, query):
        """Scroll to the first such element that shows, and give its middle."""
        element = f"shown({query!r})[0]"
        return self.value(f"{element}.scrollIntoView({{block: 'nearest'}}), middle({element})")

    def node(self, name):
        return self.value(f"middle(disc({json.dumps(name)}))")

    def click(self, target):
        """On a point, or on the element that a query finds."""
        self.drag(self.reach(target) if isinstance(target, str) else target)

    def drag(self, *points):
        kinds = ["mousePressed", *["mouseMoved"] * (len(points) - 1), "mouseReleased"]
        for kind, (x, y) in zip(kinds, [*points, points[-1]], strict=True):
            self.send("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    def wheel(self, point, pixels):
        x, y = point
        self.send("Input.dispatchMouseEvent", type="mouseWheel", x=x, y=y, deltaX=0, deltaY=pixels)
        self.settle()

    def touch(self, *strokes, steps=6):
        """Each stroke is one finger's start and end."""
        for step in range(steps + 1):
            share = step / max(steps, 1)
            fingers = [
                {"id": k, "x": x + (u - x) * share, "y": y + (v - y) * share}
                for k, ((x, y), (u, v)) in enumerate(strokes)
            ]
            kind = "touchMove" if step else "touchStart"
            self.send("Input.dispatchTouchEvent", type=kind, touchPoints=fingers)
        self.value("new Promise((go) => setTimeout(go, 120))")  # A finger at rest flings nothing.
        self.send("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])
        self.settle()

    def press(self, *keys, shift=False):
        for key in keys:
            text = "\r" if key == "Enter" else "" if key in _KEY_CODES else key
            stroke = {"key": key, "windowsVirtualKeyCode": _KEY_CODES.get(key, 0)}
            stroke["modifiers"] = _SHIFT if shift else 0
            self.send("Input.dispatchKeyEvent", type="keyDown", text=text, **stroke)
            self.send("Input.dispatchKeyEvent", type="keyUp", **stroke)

    def download(self, query, folder):
        """Click, and give the file that the page saves."""
        self.send("Page.setDownloadBehavior", behavior="allow", downloadPath=str(folder))
        self.click(query)
        name = self.wait_for("Page.downloadWillBegin")["suggestedFilename"]
        self.wait_for("Page.downloadProgress", state="completed")
        return folder / name

    def pdf(self):
        """On A4."""
        printed = self.send("Page.printToPDF", paperWidth=8.27, paperHeight=11.69)
        return base64.b64decode(printed["data"])
