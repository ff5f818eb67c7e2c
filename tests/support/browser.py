"""Headless Chromium, driven as a user drives it, through its DevTools protocol on two pipes."""

import base64
import io
import json
import os
import select
import subprocess

import av

from .tools import need_program

_KEY_CODES = {"Tab": 9, "Enter": 13, " ": 32, "End": 35, "Home": 36}
_KEY_CODES |= {"ArrowLeft": 37, "ArrowUp": 38, "ArrowRight": 39, "ArrowDown": 40}
_SHIFT = 8
_SETTLED = """new Promise((done) => {
    const poll = () => document.querySelector('[aria-busy=false]') ? done() : setTimeout(poll, 10);
    poll();
})"""


class Browser:
    def __init__(self, folder):
        # Chromium reads its commands from descriptor 3, and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh"]
        command += [need_program("chromium-headless-shell"), "--remote-debugging-pipe"]
        command += ["--no-sandbox", "--disable-gpu", "--hide-scrollbars"]
        command += ["--disable-background-networking", f"--user-data-dir={folder}"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self._process = subprocess.Popen(command, **pipes)
        self._unread, self._count, self._session, self.events = b"", 0, {}, []
        page = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **page, flatten=True)
        for domain in ("Page", "Runtime", "Network", "Log"):
            self.call(f"{domain}.enable")
        self.call("Emulation.setFocusEmulationEnabled", enabled=True)

    def close(self):
        with self._process:  # It ends when its pipes close.
            pass

    def call(self, method, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params} | self._session
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._receive()).get("id") != self._count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], 300)[0], "Chromium hangs"
            received = os.read(self._process.stdout.fileno(), 1 << 20)
            assert received, "Chromium has ended"
            self._unread += received
        text, _, self._unread = self._unread.partition(b"\0")
        message = json.loads(text)
        if "method" in message:
            self.events.append(message)
        return message

    def open(self, path, width=1200, height=900, scheme="light", density=1):
        screen = {"width": width, "height": height, "deviceScaleFactor": density}
        self.call("Emulation.setDeviceMetricsOverride", **screen, mobile=width < 500)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.call("Emulation.setEmulatedMedia", features=features)
        self.events.clear()
        self.call("Page.navigate", url=path.absolute().as_uri())
        while not self.seen("Page.loadEventFired"):
            self._receive()
        assert not self.errors(), self.errors()
        self.value(_SETTLED)

    def seen(self, method):
        return [event["params"] for event in self.events if event["method"] == method]

    def errors(self):
        logged = [log for log in self.seen("Log.entryAdded") if log["entry"]["level"] == "error"]
        return self.seen("Runtime.exceptionThrown") + logged

    def value(self, script):
        options = {"returnByValue": True, "awaitPromise": True}
        answer = self.call("Runtime.evaluate", expression=script, **options)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def of(self, selector, expression):
        return self.value(f"document.querySelector({json.dumps(selector)}).{expression}")

    def point(self, selector, across=0.5, down=0.5):
        self.of(selector, "scrollIntoView({block: 'nearest'})")
        box = self.of(selector, "getBoundingClientRect().toJSON()")
        return box["x"] + across * box["width"], box["y"] + down * box["height"]

    def drag(self, start, end):
        for kind, (x, y) in (("mousePressed", start), ("mouseMoved", end), ("mouseReleased", end)):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)
        self.value(_SETTLED)

    def swipe(self, start, end):
        for kind, points in (("touchStart", [start]), ("touchMove", [end]), ("touchEnd", [])):
            touches = [{"x": x, "y": y} for x, y in points]
            self.call("Input.dispatchTouchEvent", type=kind, touchPoints=touches)
        self.value(_SETTLED)

    def click(self, selector):
        self.drag(*[self.point(selector)] * 2)

    def press(self, *keys, shift=False):
        for key in keys:
            event = {"key": key, "windowsVirtualKeyCode": _KEY_CODES[key]}
            event |= {"modifiers": _SHIFT * shift, "text": {"Enter": "\r", " ": " "}.get(key, "")}
            for kind in ("keyDown", "keyUp"):
                self.call("Input.dispatchKeyEvent", type=kind, **event)
        self.value(_SETTLED)

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])

    def pixels(self, selector):
        """What the screen shows where that element is."""
        left, top = map(round, self.point(selector, 0, 0))
        right, bottom = map(round, self.point(selector, 1, 1))
        return decoded(self.screenshot())[max(top, 0) : bottom, max(left, 0) : right]


def decoded(image):
    with av.open(io.BytesIO(image)) as file:
        return next(file.decode(video=0)).to_ndarray(format="rgb24").astype(int)
