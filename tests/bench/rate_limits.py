"""What a million keys of a rate limit cost a farm of two proxies: one takes a request for each key,
and the other only hears of them. No figure depends on the machine's speed."""

import argparse
import re

from rig import loads, report
from rig.processes import Failed, memory_bytes, wait_until
from rig.servers import Rig, get

DATAGRAM_MOST_BYTES = 1232
SITE = "routes: [{path: /keys, respond: 204, rate_limit: {rate: 1/h, key: $args}}]"

# Asks with a new key each time, until so many have been admitted.
KEYS_SCRIPT = """
local first, count, asked, answered = %d, %d, 0, 0
function request()
  asked = asked + 1
  return wrk.format(nil, "/keys?" .. first + asked)
end
function response(status)
  if status ~= 204 then os.exit(1) end
  answered = answered + 1
  if answered == count then
    print(answered, 0, 0)
    os.exit(0)
  end
end
"""


def metric(admin, series):
    return float(re.search(rf"^{re.escape(series)} (\S+)$",
                           get(f"http://{admin}/metrics").decode(), re.M)[1])


def measure(rig, keys):
    farm, script = rig.start_farm(repositories=0, site={"tlsfarm": SITE}), rig.folder / "keys.lua"
    sender, hearer = farm.admins

    def ask(first, count):
        script.write_text(KEYS_SCRIPT % (first, count))
        loads.wrk(farm.url("/"), 300, 0, script=script)

    def sent():
        return metric(sender, 'tlsfarm_farm_datagrams_sent_total{kind="broadcast"}')

    def figures():
        return [*(memory_bytes(process.pid) for process in farm.processes), sent()]

    before = figures()
    ask(0, keys)
    wait_until(lambda: metric(hearer, "tlsfarm_rate_limit_reports_received_total") >= 0.99 * sent(),
               "the reports to arrive")
    asking, hearing, datagrams = (now - then for now, then in zip(figures(), before))
    lost = sum(metric(sender, f'tlsfarm_rate_limit_keys_lost_total{{how="{how}"}}')
               for how in ("evicted", "untracked"))
    if not datagrams:
        raise Failed("no report was sent")
    return [["Growth of the proxy that is asked, MiB", f"{asking / 2**20:.1f}"],
            ["Growth of the proxy that hears, MiB", f"{hearing / 2**20:.1f}"],
            ["Keys that found no room", f"{lost:,.0f}"],
            ["Datagrams", f"{datagrams:,.0f}"],
            ["Bytes for each key, at most", f"{datagrams * DATAGRAM_MOST_BYTES / keys:.1f}"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=1000000, help="default: 1000000")
    keys = parser.parse_args().keys
    with Rig() as rig:
        print(report.table([f"{keys:,} keys", ""], measure(rig, keys)))


if __name__ == "__main__":
    main()
