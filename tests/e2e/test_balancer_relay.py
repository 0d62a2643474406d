"""What happens to the bytes of one connection through a balancer."""
import concurrent.futures
import contextlib
import os
import pwd
import queue
import random
import signal
import socket
import struct
import threading
from pathlib import Path

import pytest

from harness.backends import Backend, dial, greeting, read_all, served_by, start_balancer
from harness.node import SANITIZED
from harness.waiting import PATIENCE, wait_until

PROXY_V2 = b"\r\n\r\n\0\r\nQUIT\n"


def relay_to(lab, handler=None, **section):
    return start_balancer(lab, [Backend(lab, handler)], **section)


def reset(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()


def wait_for_no_connections(balancer):
    wait_until(lambda: balancer.status()["connections"] == 0, "the connections to be let go")


def test_bulk_passes_unchanged_both_ways_at_once_and_is_spliced(lab):
    balancer = relay_to(lab)

    def round_trip(seed):
        data = random.Random(seed).randbytes(6 << 20)
        connection = dial(balancer)
        greeting(connection)
        echoed = threads.submit(read_all, connection)
        connection.sendall(data)
        connection.shutdown(socket.SHUT_WR)
        return echoed.result() == data

    with concurrent.futures.ThreadPoolExecutor(6) as threads:
        assert all(threads.map(round_trip, range(3)))
    wait_for_no_connections(balancer)
    assert balancer.metric("tlsfarm_balancer_bytes_total", direction="to_backend") == 18 << 20
    assert balancer.metric("tlsfarm_balancer_spliced_bytes_total") > 0
    assert balancer.metric("tlsfarm_balancer_closes_total", reason="finished") == 3


def test_reply_arrives_a_second_after_the_client_half_closed(lab):
    def answer_late(connection):
        question = read_all(connection)
        threading.Event().wait(1)
        connection.sendall(question.upper())

    connection = dial(relay_to(lab, answer_late))
    connection.sendall(b"question")
    connection.shutdown(socket.SHUT_WR)
    assert read_all(connection) == b"QUESTION"


def test_client_can_still_send_after_the_backend_half_closed(lab):
    received = queue.Queue()

    def listen_only(connection):
        connection.shutdown(socket.SHUT_WR)
        received.put(read_all(connection))

    with dial(relay_to(lab, listen_only)) as connection:
        assert connection.recv(1) == b""
        connection.sendall(b"still here")
    assert received.get(timeout=PATIENCE) == b"still here"


def test_backend_s_reset_reaches_the_client_after_its_last_bytes(lab):
    def speak_and_reset(connection):
        connection.recv(1)
        connection.sendall(b"half a reply")
        reset(connection)

    connection = dial(relay_to(lab, speak_and_reset))
    connection.sendall(b"?")
    assert connection.recv(100) == b"half a reply"
    with pytest.raises(ConnectionResetError):
        connection.recv(1)


@pytest.mark.parametrize("half_closes_first", [False, True])
def test_client_s_reset_frees_the_connection(lab, half_closes_first):
    done = threading.Event()
    balancer = relay_to(lab, lambda connection: (connection.sendall(b"\n"), done.wait()))
    connection = dial(balancer)
    greeting(connection)
    if half_closes_first:
        connection.shutdown(socket.SHUT_WR)
    reset(connection)
    wait_for_no_connections(balancer)
    done.set()
    assert balancer.metric("tlsfarm_balancer_closes_total", reason="client_reset") == 1


def dial_with_small_window(balancer):
    connection = balancer.lab.closing(socket.socket())
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
    connection.settimeout(PATIENCE)
    connection.connect(("127.0.0.1", balancer.port))
    return connection


def test_slow_client_gets_a_finished_reply_even_after_the_timeout(lab):
    reply = bytes(24 << 10)
    balancer = relay_to(lab, lambda connection: connection.sendall(reply),
                        half_closed_timeout="50ms")
    connection = dial_with_small_window(balancer)
    wait_until(lambda: balancer.metric("tlsfarm_balancer_closes_total", reason="idle"))
    assert read_all(connection) == reply


def test_slow_client_gets_the_whole_reply_though_it_writes_to_a_backend_that_has_closed(lab):
    reply = bytes(24 << 10)
    balancer = relay_to(lab, lambda connection: connection.sendall(reply))
    connection = dial_with_small_window(balancer)
    wait_until(lambda: balancer.metric("tlsfarm_balancer_bytes_total") == len(reply))
    connection.sendall(b"!")
    wait_until(lambda: balancer.metric("tlsfarm_balancer_bytes_total") > len(reply))
    assert read_all(connection) == reply
    wait_for_no_connections(balancer)


@pytest.mark.parametrize("host, family", [("127.0.0.1", 0x11), ("::1", 0x21)])
def test_proxy_header_names_the_client_and_checks_say_local(lab, host, family):
    received = queue.Queue()
    backend = Backend(lab, lambda connection: received.put(read_all(connection)))
    port = lab.port()
    start_balancer(lab, [backend.address], proxy_protocol=True, interval="1h", check_interval="1h",
                   listen=[f"127.0.0.1:{port}", f"[::1]:{port}"])
    assert received.get(timeout=PATIENCE) == PROXY_V2 + b"\x20\0\0\0"

    with socket.create_connection((host, port)) as connection:
        connection.sendall(b"hello")
        addresses = socket.inet_pton(connection.family, host) * 2
        addresses += struct.pack("!HH", connection.getsockname()[1], port)
    header = PROXY_V2 + struct.pack("!BBH", 0x21, family, len(addresses)) + addresses
    assert received.get(timeout=PATIENCE) == header + b"hello"


def test_idle_and_half_closed_connections_time_out(lab):
    done = threading.Event()
    balancer = relay_to(lab, lambda connection: done.wait(), half_closed_timeout="100ms")
    idle, half_closed = dial(balancer), dial(balancer)
    half_closed.shutdown(socket.SHUT_WR)
    with pytest.raises(ConnectionResetError):
        half_closed.recv(1)
    wait_until(lambda: balancer.status()["connections"] == 1)
    idle.close()

    balancer.config["balancer"]["idle_timeout"] = "100ms"
    assert balancer.reload().status == 200
    with pytest.raises(ConnectionResetError):
        dial(balancer).recv(1)
    done.set()


def test_clients_beyond_the_limit_are_closed_until_there_is_room(lab):
    balancer = relay_to(lab, max_connections=3, node={"workers": 2})
    held = [dial(balancer) for _ in range(3)]
    assert all(map(greeting, held)) and served_by(balancer) == ""
    balancer.wait_for_log("max_connections")
    held[0].close()
    wait_until(lambda: served_by(balancer))


def test_clients_cannot_take_the_descriptors_that_health_checks_need(lab):
    backend = Backend(lab)
    balancer = start_balancer(lab, [backend], node={"prefix": ["prlimit", "--nofile=128"]})
    served = [greeting(dial(balancer)) for _ in range(80)]
    assert served[0] and not served[-1]
    backend.wait_for_checks(3)
    assert balancer.status()["backends"][0]["state"] == "up"


def test_clients_that_do_not_read_slow_the_backend_and_hold_little_memory(lab):
    stalled = queue.Queue()

    def flood(connection):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 32 << 10)
        connection.settimeout(0.5)
        with contextlib.suppress(TimeoutError):
            for _ in range(256):
                connection.sendall(bytes(1 << 20))
            return
        stalled.put(True)

    # This limit leaves 16 pipes, so the other flows must copy.
    balancer = relay_to(lab, flood, node={"prefix": ["prlimit", "--nofile=256"]})
    before = balancer.resident_bytes()
    clients = [dial(balancer) for _ in range(24)]
    assert all(stalled.get(timeout=PATIENCE) for _ in clients)
    assert SANITIZED or balancer.resident_bytes() - before < 8 << 20
    assert all(read_all(client) for client in clients[-4:])


def test_drain_stops_listening_lets_connections_finish_and_exits(lab):
    balancer = relay_to(lab, node={"drain_timeout": "60s", "workers": 2})
    connection = dial(balancer)
    greeting(connection)
    assert balancer.admin("POST", "/v1/drain").status == 200
    ready = balancer.admin("GET", "/ready")
    assert (ready.status, ready.json()["state"]) == (503, "draining")

    def refuses():
        with socket.socket() as latecomer:
            return latecomer.connect_ex(("127.0.0.1", balancer.port)) != 0
    wait_until(lambda: all(refuses() for _ in range(8)))
    connection.sendall(b"last")
    connection.shutdown(socket.SHUT_WR)
    assert read_all(connection) == b"last"
    balancer.wait_for_exit()


def test_readiness_fails_while_the_drain_s_delay_still_admits_clients(lab):
    balancer = relay_to(lab, drain_delay="1h")
    assert balancer.admin("POST", "/v1/drain").status == 200
    assert balancer.admin("GET", "/ready").status == 503 and served_by(balancer)
    balancer.kill()


def test_connections_that_outlast_the_drain_are_reset(lab):
    balancer = relay_to(lab)
    connection = dial(balancer)
    greeting(connection)
    balancer.signal(signal.SIGTERM)
    with pytest.raises(ConnectionResetError):
        connection.recv(1)
    balancer.wait_for_exit()


@pytest.mark.skipif(os.geteuid() != 0 or SANITIZED,
                    reason="needs root, and the leak checker cannot stop a process that left it")
def test_every_thread_leaves_root_after_binding(lab):
    balancer = relay_to(lab, node={"user": "nobody"})
    uid = str(pwd.getpwnam("nobody").pw_uid)
    for status in Path(f"/proc/{balancer.process.pid}/task").glob("*/status"):
        assert "\t".join(["Uid:"] + [uid] * 4) in status.read_text()
    assert served_by(balancer)


def test_reloads_amid_whole_and_abandoned_transfers_lose_no_byte_and_leak_no_socket(lab):
    backends = [Backend(lab) for _ in range(3)]
    balancer = start_balancer(lab, backends, node={"workers": 2})

    def transfer(seed):
        chance = random.Random(seed)
        data = chance.randbytes(chance.choice([0, 1, 5000, 40000]))
        with dial(balancer) as connection:
            connection.sendall(data)
            if chance.random() < 0.3:
                chance.choice([reset, socket.socket.close])(connection)
                return True
            connection.shutdown(socket.SHUT_WR)
            return bool(greeting(connection)) and read_all(connection) == data

    def sockets():
        links = Path(f"/proc/{balancer.process.pid}/fd").iterdir()
        return sum(os.readlink(link).startswith("socket:") for link in links)

    before = wait_until(sockets)  # a health check's may close as it is counted
    with concurrent.futures.ThreadPoolExecutor(6) as clients:
        transfers = clients.map(transfer, range(400))
        for round_number in range(30):
            chosen = random.Random(round_number).sample(backends, 1 + round_number % 3)
            balancer.config["balancer"]["backends"] = [one.row() for one in chosen]
            assert balancer.reload().status == 200
        assert all(transfers)
    wait_for_no_connections(balancer)
    wait_until(lambda: sockets() <= before)
