"""What a proxy spends on some number of connections, sites, routes, origins and objects, and on ten
times as many. Each figure is what the process spent beyond the same run with a single one."""

import argparse
import itertools

from rig import loads, report
from rig.servers import Rig
from sites import start, write_sites

# Asks for so many objects in turn, and stops when each has been answered twice.
OBJECTS_SCRIPT = """
local count, asked, answered = %d, 0, 0
function request()
  asked = asked + 1
  return wrk.format(nil, "/hit/1k?" .. asked %% count)
end
function response(status)
  if status ~= 200 then os.exit(1) end
  answered = answered + 1
  if answered == 2 * count then
    print(answered, 1024 * answered, 0)
    os.exit(0)
  end
end
"""


def spent(server):
    return server.cpu_seconds(), server.memory_bytes()


def spent_on_config(rig, sites):
    """To start and serve."""
    server, _ = start(rig, sites)
    loads.tls_load(server.ports, mode="full", count=1, clients=1)
    figures = spent(server)
    server.stop()
    return figures


def site_with(rig, routes):
    return [f"    - {{cert: {rig.certificate()['PEM']}, routes: [{', '.join(routes)}],\n"
            f"       origins: 'http://127.0.0.1:{rig.origin_port}'}}\n"]


def connections(rig, count):
    server = rig.start("tlsfarm")
    with loads.idle_connections(server.ports, count):
        figures = spent(server)
    server.stop()
    return figures


def sites(rig, count):
    return spent_on_config(rig, write_sites(rig, count))


def routes(rig, count):
    return spent_on_config(rig, site_with(rig, (f"{{path: /{i}/}}" for i in range(count))))


def origins(rig, count):
    """Each on a route of its own. None is ever connected to."""
    hosts = itertools.product(range(256), range(1, 255))
    return spent_on_config(rig, site_with(rig, (
        f"{{path: /{i}/, origins: 'http://127.1.{high}.{low}:{rig.origin_port}'}}"
        for i, (high, low) in zip(range(count), hosts))))


def objects(rig, count):
    """Each is fetched and stored, and then hit."""
    server, script = rig.start("tlsfarm"), rig.folder / "objects.lua"
    script.write_text(OBJECTS_SCRIPT % count)
    loads.wrk(server.url("/"), 300, 1024, min(count, 16), script)
    figures = spent(server)
    server.stop()
    return figures


SMALLER_COUNTS = {connections: 1000, sites: 500, routes: 10000, origins: 5000, objects: 10000}


def row(rig, measure, count):
    report.note(f"Measuring {measure.__name__}")
    base, few, many = (measure(rig, each) for each in (1, count, 10 * count))
    cells = [f"{count:,} and {10 * count:,} {measure.__name__}"]
    for index, unit in [(0, 1e-3), (1, 1 << 20)]:
        small, large = ((figures[index] - base[index]) / unit for figures in (few, many))
        cells += [f"{report.figure(small)} and {report.figure(large)}", f"{large / small:.1f}"]
    return [*cells, "about 10"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="multiplies every count")
    scale = parser.parse_args().scale
    with Rig() as rig:
        rows = [row(rig, measure, int(count * scale)) for measure, count in SMALLER_COUNTS.items()]
    print(report.table(["Of", "CPU, ms", "Ratio", "RAM, MiB", "Ratio", "Target"], rows))


if __name__ == "__main__":
    main()
