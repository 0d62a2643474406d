"""Waits on conditions."""
import time

PATIENCE = 30  # seconds; only a failing test waits this long


def wait_until(condition, what="the condition", timeout=PATIENCE):
    """Returns the first true result of `condition`. An OSError counts as not yet."""
    deadline = time.monotonic() + timeout
    pause = 0.005
    while True:
        try:
            last = condition()
            if last:
                return last
        except OSError as error:
            last = error
        assert time.monotonic() < deadline, f"timed out waiting for {what}; last saw {last!r}"
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
