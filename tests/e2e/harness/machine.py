"""A test host on which packages can be installed: its system folders are private overlays. Needs
root. Run as a program, this file stands in for `systemctl enable --now UNIT`."""
import configparser
import os
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

OVERLAYS = """
mount -t tmpfs none /run
for folder in etc usr var; do
    mkdir -p /run/layers/$folder/upper /run/layers/$folder/work
    layer=/run/layers/$folder
    mount -t overlay none -o lowerdir=/$folder,upperdir=$layer/upper,workdir=$layer/work /$folder
done
"""

# There is no package mirror, ssh server or systemd on a test host, and the package is built.
STAND_INS = f"""
apt-get() {{ for word; do case $word in *.deb) dpkg --no-triggers -i "$word" ;; esac; done; }}
make() {{ [ "$*" = deb ]; }}
scp() {{ cp "$1" "$2" "$HOME/../${{3%:}}/"; }}
systemctl() {{ [ "$1 $2" = "enable --now" ] && {sys.executable} -IB {__file__} "$3"; }}
"""


class Machine:
    """Keeps its shell's variables and folder from one script to the next."""

    def __init__(self, host, folder, start_in):
        self.host, self.home = host, folder / host.ip_address
        self.home.mkdir()
        self._state = self.home / ".shell"
        self._state.write_text(f"cd {shlex.quote(str(start_in))}\n")
        host.must("sh", "-e", script=OVERLAYS)

    def run(self, script):
        done = self.host.run(
            "env", f"HOME={self.home}", "no_proxy=*", "bash", "-ec",
            f"{STAND_INS}\n. {self._state}\n{script}\n"
            f"{{ declare -p A B C ME SITE ORIGIN ACME; echo \"cd '$PWD'\"; }} >{self._state}",
            text=True)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}"
        return done.stdout

    def start(self, name, *command):
        self.run(f"{shlex.join(command)} >~/{name}.log 2>&1 & echo $! >~/{name}.pid")

    def stop(self, name, number=signal.SIGTERM):
        path = self.home / f"{name}.pid"
        os.kill(int(path.read_text()), number)
        path.unlink()

    def close(self):
        for path in self.home.glob("*.pid"):
            self.stop(path.stem)


def start_service(name):
    """With the installed unit's command, user, capability and folders; waits for READY=1."""
    role = name.split("@")[1]
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    template = Path("/usr/lib/systemd/system/tlsfarm@.service").read_text()
    unit.read_string(template.replace("%i", role))
    service = unit["Service"]
    for key, parent in [("Runtime", "/run"), ("State", "/var/lib"), ("Cache", "/var/cache")]:
        subprocess.run(["install", "-d", "-o", service["User"],
                        f"{parent}/{service[key + 'Directory']}"], check=True)

    capability = "+" + service["AmbientCapabilities"].removeprefix("CAP_").lower()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, \
            open(Path.home() / f"{role}.log", "w") as log:
        manager.bind(f"\0notify-{role}")
        manager.settimeout(20)
        process = subprocess.Popen(
            ["setpriv", "--reuid", service["User"], "--regid", service["Group"], "--clear-groups",
             "--no-new-privs", "--inh-caps", capability, "--ambient-caps", capability,
             *service["ExecStart"].split()],
            cwd="/", stdout=log, stderr=log, env={"NOTIFY_SOCKET": f"@notify-{role}"})
        (Path.home() / f"{role}.pid").write_text(str(process.pid))
        assert manager.recv(100) == b"READY=1"


if __name__ == "__main__":
    start_service(sys.argv[1])
