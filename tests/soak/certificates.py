"""A client of the site whose short-lived certificate the farm must keep renewing."""
import ssl
import time

from farm import ACME_HOST
from harness.client import Connection


class CertificateWatcher:
    def __init__(self, farm, ledger):
        self._farm, self._ledger, self._seen = farm, ledger, set()

    def run(self, stopping):
        while not stopping.wait(0.5):
            began = time.monotonic()
            try:
                self._visit()
            except ssl.SSLCertVerificationError as error:
                self._ledger.complain("certificates", error.verify_message)
            except OSError as error:
                self._ledger.note_failure(None, began, f"{ACME_HOST}: {error!r}",
                                          self._ledger.may_have_revoked_all(None, began))

    def _visit(self):
        with Connection(self._farm.dial(), self._farm.pebble.context, ACME_HOST) as wire:
            certificate = wire.socket.getpeercert(binary_form=True)
        if self._seen and certificate not in self._seen:
            self._ledger.count("certificates renewed")
        self._seen.add(certificate)
