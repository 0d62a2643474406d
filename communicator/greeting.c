#include "communicator/greeting.h"

#include "communicator/heartbeat.h"
#include "communicator/outbox.h"
#include "communicator/wire_address.h"

void greeting_send(communicator *node, peer *to, const address *at, unsigned attempt,
                   bool wants_answer) {
    heartbeat_room room;
    Wire__Heartbeat heartbeat = heartbeat_make(node, to, &room);
    Wire__Address own = wire_address_of(&node->self.shown.at);
    Wire__Hello hello = WIRE__HELLO__INIT;
    hello.wants_answer = wants_answer;
    hello.name = node->self.shown.name;
    hello.is_repository = node->self.shown.is_repository;
    hello.address = &own;
    hello.group_counter = node->counters[LANE_GROUP];
    hello.start = outbox_newcomer_start(node);
    hello.multicasts = core_multicasts(node);
    hello.heartbeat = &heartbeat;
    if (!to) {
        core_send_to_address(node, at, attempt, DATAGRAM_OF(HELLO, hello, &hello));
        return;
    }
    hello.challenge = to->known.our_challenge;
    hello.echo = to->known.its_challenge;
    hello.wants_unicast = to->known.is_unheard;
    hello.sends_unicast = to->known.wants_unicast;
    core_send_to_peer(node, to, DATAGRAM_OF(HELLO, hello, &hello));
}

void greeting_send_to_address(communicator *node, const address *to, unsigned attempt) {
    greeting_send(node, NULL, to, attempt, true);
}
