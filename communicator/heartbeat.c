#include "communicator/heartbeat.h"

#include "communicator/timing.h"

enum { HEARTBEAT_MS = 250 };

Wire__Heartbeat heartbeat_make(communicator *node, const peer *to, heartbeat_room *room) {
    Wire__Heartbeat heartbeat = WIRE__HEARTBEAT__INIT;
    heartbeat.serial = ++node->membership.heartbeat_serial;
    heartbeat.last = node->out.control.sent;
    heartbeat.oldest = node->out.oldest;
    for (size_t i = 0; i < node->keys.count; i++)
        room->key_ids[i] = node->keys.items[i].id;
    heartbeat.n_key_ids = node->keys.count;
    heartbeat.key_ids = room->key_ids;
    heartbeat.roster_digest = node->membership.roster_digest ^ node->self.shown.id;
    heartbeat.knows_repository = node->membership.knows_repository_itself;
    heartbeat.ready = node->self.shown.notice.ready;
    heartbeat.news = node->self.shown.notice.news;
    heartbeat.room_bytes = node->self.shown.notice.room_bytes;
    heartbeat.envelope_version = ENVELOPE_HEDGED_VERSION;
    timing_stamp(node, &heartbeat, to, room);
    return heartbeat;
}

void heartbeat_send(communicator *node, peer *to) {
    heartbeat_room room;
    Wire__Heartbeat heartbeat = heartbeat_make(node, to, &room);
    core_send_to_peer(node, to, DATAGRAM_OF(HEARTBEAT, heartbeat, &heartbeat));
}

void heartbeat_run(communicator *node, uint64_t *deadline_ms) {
    if (node->now_ms >= node->membership.beat_ms) {
        heartbeat_room room;
        Wire__Heartbeat heartbeat = heartbeat_make(node, NULL, &room);
        core_send_to_all(node, DATAGRAM_OF(HEARTBEAT, heartbeat, &heartbeat));
        node->membership.beat_ms = node->now_ms + HEARTBEAT_MS;
    }
    *deadline_ms = MIN(*deadline_ms, node->membership.beat_ms);
}

void communicator_announce(communicator *node) {
    node->membership.beat_ms = 0;
}

void communicator_set_notice(communicator *node, member_notice notice) {
    member_notice *ours = &node->self.shown.notice;
    if (notice.ready != ours->ready || notice.news != ours->news)
        communicator_announce(node);
    *ours = notice;
}
