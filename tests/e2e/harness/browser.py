"""Drives headless Chromium over its DevTools pipe, with no driver and no open port.

    with Browser() as browser:
        browser.open("http://127.0.0.1:9400/")
        browser.wait_for("document.querySelector('table')")
        assert browser.evaluate("document.title") == "..."
        assert browser.errors == []
"""

import base64
import json
import os
import select
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

WAIT_S = 90

FLAGS = [
    "--headless", "--disable-gpu", "--no-first-run",
    "--disable-background-networking", "--disable-component-update", "--disable-sync",
    "--no-proxy-server", "--hide-scrollbars", "--remote-debugging-pipe",
]


class Browser:
    """One tab. `errors` gathers uncaught exceptions and breaches of the content security policy;
    `requests`, every URL asked for. `hosts` are names that lead to 127.0.0.1; no other resolves."""

    def __init__(self, *flags, hosts=(), quic=False):
        self.errors, self.requests = [], []
        self._unread, self._last_id, self._session, self._loads = b"", 0, None, 0
        program = os.environ.get("CHROMIUM") or shutil.which("chromium")
        assert program, "chromium is not on PATH; install it, or name it in CHROMIUM"
        self._profile = tempfile.mkdtemp(prefix="tlsfarm-chromium-")
        rules = [f"MAP {host} 127.0.0.1" for host in hosts]
        rules += ["MAP * ~NOTFOUND", "EXCLUDE 127.0.0.1", "EXCLUDE localhost"]
        command = [program, *FLAGS, f"--user-data-dir={self._profile}",
                   f"--host-resolver-rules={', '.join(rules)}", *flags]
        command.append("--enable-quic" if quic else "--disable-quic")
        if os.geteuid() == 0:
            command.append("--no-sandbox")
        # Chromium reads commands from descriptor 3 and answers on 4.
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh", *command],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0,
            start_new_session=True)
        try:
            tab = self.call("Target.createTarget", url="about:blank")["targetId"]
            attached = self.call("Target.attachToTarget", targetId=tab, flatten=True)
            self._session = attached["sessionId"]
            for domain in ("Page", "Runtime", "Log", "Network"):
                self.call(f"{domain}.enable")
        except BaseException:
            self.close()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._process.stdin.close()
        self._process.stdout.close()
        shutil.rmtree(self._profile, ignore_errors=True)

    def call(self, method, **params):
        """Runs one DevTools command and returns its result."""
        self._last_id += 1
        command = {"id": self._last_id, "method": method, "params": params}
        if self._session:
            command["sessionId"] = self._session
        self._process.stdin.write(json.dumps(command).encode() + b"\0")
        while (message := self._receive()).get("id") != self._last_id:
            pass
        assert "error" not in message, f"{method}: {message['error']}"
        return message["result"]

    def open(self, url):
        """Returns once the page and what it embeds have loaded."""
        self.errors.clear()
        self.requests.clear()
        loads = self._loads
        outcome = self.call("Page.navigate", url=url)
        assert not outcome.get("errorText"), f"{url}: {outcome['errorText']}"
        while self._loads == loads:
            self._receive()

    def evaluate(self, expression):
        """The value of some JavaScript; a promise is awaited."""
        outcome = self.call("Runtime.evaluate", expression=expression, returnByValue=True,
                            awaitPromise=True)
        assert "exceptionDetails" not in outcome, f"{expression}: {outcome['exceptionDetails']}"
        return outcome["result"].get("value")

    def text(self, selector="body"):
        """The visible text of the first element that matches."""
        return self.evaluate(f"document.querySelector({json.dumps(selector)}).innerText")

    def wait_for(self, condition):
        deadline = time.monotonic() + WAIT_S
        while not self.evaluate(f"Boolean({condition})"):
            assert time.monotonic() < deadline, f"never true: {condition}\n{self.text()}"
            time.sleep(0.05)

    def resize(self, width, height):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height,
                  deviceScaleFactor=1, mobile=False)

    def screenshot(self, path, width=1200):
        """Writes the whole page as a PNG."""
        self.resize(width, 100)
        self.resize(width, self.evaluate("document.documentElement.scrollHeight"))
        Path(path).write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], WAIT_S)[0], "Chromium is silent"
            more = self._process.stdout.read(1 << 20)
            assert more, "Chromium has exited"
            self._unread += more
        raw, self._unread = self._unread.split(b"\0", 1)
        message = json.loads(raw)
        self._note(message.get("method"), message.get("params"))
        return message

    def _note(self, event, params):
        if event == "Page.loadEventFired":
            self._loads += 1
        elif event == "Network.requestWillBeSent":
            self.requests.append(params["request"]["url"])
        elif event == "Runtime.exceptionThrown":
            details = params["exceptionDetails"]
            self.errors.append(details.get("exception", {}).get("description", details["text"]))
        elif event == "Log.entryAdded" and params["entry"]["source"] == "security":
            self.errors.append(params["entry"]["text"])
