"""An operator who keeps purging and revoking, through any node, whatever state the farm is in."""
import functools
import random
import time

import content

CATCH_UP_S = 10  # after this much calm, a proxy is also held to the orders that it missed


class Operator:
    """With `pretends`, it sends nothing and believes every order confirmed. It revokes all sessions
    only now and then, since that excuses every connection that closes until all have heard."""

    def __init__(self, seed, farm, site, ledger, pretends, revoke_all_s):
        self._farm, self._objects, self._ledger = farm, site.objects, ledger
        self._chance, self._pretends = random.Random(f"{seed} orders"), pretends
        self._pending = []  # when, the proxy, and _send's two functions
        self._revoke_all_s = revoke_all_s

    def run(self, stopping):
        due = time.monotonic() + self._revoke_all_s
        while not stopping.wait(0.2):
            if time.monotonic() >= due:
                self._revoke_all()
                due = time.monotonic() + self._revoke_all_s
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

    def _revoke_all(self):
        victims = self._ledger.begin_revoking_all(proxy.name for proxy in self._farm.proxies)
        handles = [victim[0] for victim in victims]
        self._ledger.condemn(handles)
        self._send("revoke", {"all": True},
                   functools.partial(self._ledger.hold_to_revocation, handles=handles),
                   settle=self._ledger.end_revoking_all)
        self._ledger.revoked_sessions.extend(victims)
        self._ledger.count("revokes of all")

    def _confirmations(self, route, order):
        if self._pretends:
            return [member.name for member in self._farm.members]
        try:
            answer = self._chance.choice(self._farm.members).admin("POST", f"/v1/{route}", order)
        except OSError:
            return []
        return answer.json()["confirmed"] if answer.status == 200 else []

    def _send(self, route, order, hold, settle=lambda proxy: None):
        """Calls `hold` for each proxy once the order must be in force there, and `settle` once
        the proxy has heard of it or never will."""
        confirmed = self._confirmations(route, order)
        self._ledger.count(f"{route}s", bool(confirmed))
        # An order that only mortal nodes hold may die with them.
        will_last = any(node.name in confirmed for node in self._farm.steady)
        for proxy in self._farm.proxies:
            if proxy.name in confirmed:
                hold(proxy.name)
                settle(proxy.name)
            else:
                self._pending.append((time.monotonic(), proxy.name, will_last and hold, settle))

    def _call_in_pending(self):
        """The order may have to come from any steady member, and through Redis. One that no steady
        member holds may come from any member."""
        waiting, self._pending = self._pending, []
        redis = [self._farm.redis] if self._farm.redis else []
        for when, proxy, hold, settle in waiting:
            sources = [*(self._farm.steady if hold else self._farm.members), *redis]
            names = [proxy, *(node.name for node in sources)]
            if min(time.monotonic() - when, *map(self._ledger.calm_for_s, names)) <= CATCH_UP_S:
                self._pending.append((when, proxy, hold, settle))
                continue
            if hold:
                hold(proxy)
                self._ledger.count("orders caught up with")
            settle(proxy)
