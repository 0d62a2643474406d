"""An operator who keeps purging and revoking, through any node, whatever state the farm is in."""
import functools
import random
import time

import content

CATCH_UP_S = 10  # after this much calm, a proxy is also held to the orders that it missed


class Operator:
    """With `pretends`, it sends nothing and believes every order confirmed."""

    def __init__(self, seed, farm, site, ledger, pretends):
        self._farm, self._objects, self._ledger = farm, site.objects, ledger
        self._chance, self._pretends = random.Random(f"{seed} orders"), pretends
        self._pending = []  # (when, proxy, what holds it to the order)

    def run(self, stopping):
        while not stopping.wait(0.2):
            self._chance.choice([self._purge, self._revoke])()
            self._call_in_pending()

    def _purge(self):
        one = self._objects[int(content.OBJECTS * self._chance.random() ** 4)]
        group = self._objects[one.group::content.GROUPS]
        order, purged = self._chance.choices([
            ({"url": f"https://localhost{one.path}"}, [one]),
            ({"prefix": f"https://localhost/object/{one.group}/"}, group),
            ({"tag": f"group-{one.group}"}, group),
            ({"all": True}, self._objects)], [800, 98, 98, 4])[0]
        for changed in purged:
            changed.version += 1
        versions = {changed.number: changed.version for changed in purged}
        self._send("purge", order, functools.partial(self._ledger.hold_to_purge, versions=versions))

    def _revoke(self):
        sessions = list(self._ledger.sessions)[-20:]
        if not sessions:
            return
        victim = self._chance.choice(sessions)
        self._ledger.condemn([victim[0]])
        self._send("revoke", {"session": victim[0]},
                   functools.partial(self._ledger.hold_to_revocation, handles=[victim[0]]))
        self._ledger.revoked_sessions.append(victim)

    def _send(self, route, order, hold):
        confirmed = [member.name for member in self._farm.members]
        if not self._pretends:
            try:
                answer = self._chance.choice(self._farm.members).admin(
                    "POST", f"/v1/{route}", order)
                confirmed = answer.json()["confirmed"] if answer.status == 200 else []
            except OSError:
                return
        self._ledger.count(f"{route}s", bool(confirmed))
        # An order that only mortal nodes hold may die with them.
        will_last = any(node.name in confirmed for node in self._farm.steady)
        for proxy in self._farm.proxies:
            if proxy.name in confirmed:
                hold(proxy.name)
            elif will_last:
                self._pending.append((time.monotonic(), proxy.name, hold))

    def _call_in_pending(self):
        """The order may have to come from any steady member."""
        waiting, self._pending = self._pending, []
        for when, proxy, hold in waiting:
            names = [proxy, *(node.name for node in self._farm.steady)]
            if min(time.monotonic() - when, *map(self._ledger.calm_for_s, names)) > CATCH_UP_S:
                hold(proxy)
                self._ledger.count("orders caught up with")
            else:
                self._pending.append((when, proxy, hold))
