"""How long many sites take to load, each with a certificate and key of its own, and what they cost
a handshake."""

import argparse
import datetime
import time

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from rig import loads, report
from rig.processes import free_port
from rig.servers import TLSFARM, Rig, Server

PEM = serialization.Encoding.PEM


def certify(name, key, issuer, issuer_key):
    """In PEM. Names with no dot are authorities."""
    def subject(text):
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])
    today = datetime.datetime.now()
    builder = x509.CertificateBuilder(
        subject(issuer), subject(name), key.public_key(), x509.random_serial_number(),
        today - datetime.timedelta(days=2), today + datetime.timedelta(days=2))
    builder = builder.add_extension(x509.BasicConstraints("." not in name, None), True)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), False)
    return builder.sign(issuer_key, hashes.SHA256()).public_bytes(PEM)


def write_sites(rig, count):
    """Returns a line of config for each site."""
    root_key, issuer_key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    intermediate = certify("issuer", issuer_key, "root", root_key)
    lines = []
    for number in range(count):
        name, key = f"site-{number}.test", ec.generate_private_key(ec.SECP256R1())
        (rig.folder / f"{name}.crt").write_bytes(
            certify(name, key, "issuer", issuer_key) + intermediate)
        (rig.folder / f"{name}.key").write_bytes(key.private_bytes(
            PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
        lines.append(f"    - {{hosts: [{name}, '*.{name}'], cert: {name}.crt, key: {name}.key, "
                     f"origins: 'http://127.0.0.1:{rig.origin_port}'}}\n")
    return lines


def start(rig, sites):
    """Returns the server, and the seconds until it listened."""
    port = free_port()
    config = rig.folder / f"{port}.yaml"
    config.write_text(f"workers: 1\nproxy:\n  listen: [{{address: '127.0.0.1:{port}'}}]\n"
                      f"  sites:\n{''.join(sites)}")
    began = time.monotonic()
    process = rig.run([TLSFARM, "proxy", "-c", config])
    process.wait_for_port(port)
    return Server([process], [port]), time.monotonic() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=10000)
    parser.add_argument("--seconds", type=float, default=2, help="of each run of handshakes")
    parser.add_argument("--rounds", type=int, default=5)
    flags = parser.parse_args()

    with Rig() as rig:
        report.note(f"Making {flags.sites:,} certificates")
        sites = write_sites(rig, flags.sites)
        one, _ = start(rig, sites[-1:])
        many, load_seconds = start(rig, sites)
        load_cpu_seconds = many.cpu_seconds()
        site_bytes = (many.memory_bytes() - one.memory_bytes()) / max(1, flags.sites - 1)

        def handshakes(server):
            return server.per_cpu_second(lambda: loads.tls_load(
                server.ports, mode="full", seconds=flags.seconds,
                host=f"www.site-{flags.sites - 1}.test")["operations"])
        rates = report.medians({"one site": lambda: handshakes(one),
                                "many sites": lambda: handshakes(many)}, flags.rounds)

    ratio = rates["many sites"] / rates["one site"] if all(rates.values()) else None
    print(report.table(["Measure", "Result", "Target"], [
        [f"Start with {flags.sites:,} sites, on one CPU", f"{report.figure(load_seconds)} s",
         "under 15 s for 10,000"],
        ["CPU time in that start", f"{report.figure(load_cpu_seconds)} s", ""],
        ["RAM per site", f"{report.figure(site_bytes)} B", ""],
        ["Full handshakes per CPU-second, one site", report.figure(rates["one site"]), ""],
        [f"The same with {flags.sites:,} sites", report.figure(rates["many sites"]), ""],
        ["Ratio", report.figure(ratio), "1, within the noise"]]))


if __name__ == "__main__":
    main()
