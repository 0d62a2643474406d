#include "proxy/peers/roster.h"

#include "base/core/memory.h"
#include "base/core/rendezvous.h"

void peer_announcement_write(buffer *out, const cache_peer *self, int64_t now_ms) {
    buffer_append_integer(out, self->id, 8);
    buffer_append_integer(out, self->seed, 8);
    buffer_append_integer(out, (uint64_t)(now_ms - self->joined_ms), 8);
    buffer_append_integer(out, self->is_leaving, 1);
    for (size_t i = 0; i < PEER_KEYS_MOST; i++)
        buffer_append_integer(out, self->key_ids[i], 4);
    span host = address_host_bytes(&self->at);
    buffer_append_integer(out, address_port(&self->at), 2);
    buffer_append_vector(out, host, 1);
}

bool peer_announcement_read(cache_peer *announced, span payload, int64_t now_ms) {
    cursor at = cursor_over(payload);
    *announced = (cache_peer){.heard_ms = now_ms};
    announced->id = cursor_integer(&at, 8);
    announced->seed = cursor_integer(&at, 8);
    uint64_t present_ms = cursor_integer(&at, 8);
    announced->joined_ms = now_ms - (int64_t)MIN(present_ms, (uint64_t)INT64_MAX / 2);
    announced->is_leaving = cursor_integer(&at, 1) != 0;
    for (size_t i = 0; i < PEER_KEYS_MOST; i++)
        announced->key_ids[i] = (uint32_t)cursor_integer(&at, 4);
    uint16_t port = (uint16_t)cursor_integer(&at, 2);
    announced->at = address_from_bytes(cursor_vector(&at, 1), port);
    return !at.failed && address_is_set(&announced->at);
}

cache_peer *peer_roster_find(const peer_roster *roster, uint64_t id) {
    for (size_t i = 0; i < roster->others.count; i++)
        if (roster->others.items[i].id == id)
            return &roster->others.items[i];
    return NULL;
}

roster_change peer_roster_take(peer_roster *roster, const cache_peer *announced) {
    cache_peer *known = peer_roster_find(roster, announced->id);
    if (known) {
        bool is_same = address_equal(&known->at, &announced->at) &&
                       (known->is_leaving || !announced->is_leaving) &&
                       memcmp(known->key_ids, announced->key_ids, sizeof known->key_ids) == 0;
        known->at = announced->at;
        known->is_leaving |= announced->is_leaving;
        known->heard_ms = MAX(known->heard_ms, announced->heard_ms);
        memcpy(known->key_ids, announced->key_ids, sizeof known->key_ids);
        return is_same ? ROSTER_SAME : ROSTER_CHANGED;
    }
    if (announced->id == roster->self.id || roster->others.count == PEERS_MOST)
        return ROSTER_SAME;
    ARRAY_APPEND(roster->others, *announced);
    return ROSTER_JOINED;
}

bool peer_roster_expire(peer_roster *roster, int64_t now_ms) {
    size_t before = roster->others.count;
    roster->others.count = 0;
    for (size_t i = 0; i < before; i++)
        if (now_ms - roster->others.items[i].heard_ms < PEER_FORGET_MS)
            roster->others.items[roster->others.count++] = roster->others.items[i];
    return roster->others.count < before;
}

/* The first in rank among `best`, which may be NULL, and the usable peers that joined in time. */
static const cache_peer *first_in_rank(const peer_roster *roster, rendezvous_key key,
                                       const cache_peer *best, int64_t joined_before_ms) {
    uint64_t best_score = best ? rendezvous_score(key, 0, best->seed) : 0;
    for (size_t i = 0; i < roster->others.count; i++) {
        const cache_peer *peer = &roster->others.items[i];
        if (!cache_peer_is_usable(peer) || peer->joined_ms >= joined_before_ms)
            continue;
        uint64_t score = rendezvous_score(key, 0, peer->seed);
        if (!best || score > best_score || (score == best_score && peer->id > best->id)) {
            best = peer;
            best_score = score;
        }
    }
    return best;
}

const cache_peer *peer_roster_owner(const peer_roster *roster, span name) {
    const cache_peer *owner =
        first_in_rank(roster, rendezvous_key_of(name), &roster->self, INT64_MAX);
    return owner == &roster->self ? NULL : owner;
}

size_t peer_roster_former_owners(const peer_roster *roster, span name, int64_t now_ms,
                                 uint64_t ids[FORMER_OWNERS_MOST]) {
    size_t count = 0;
    const cache_peer *owner = &roster->self;
    while (count < FORMER_OWNERS_MOST && now_ms - owner->joined_ms < PEER_WARMING_MS &&
           (owner = first_in_rank(roster, rendezvous_key_of(name), NULL, owner->joined_ms)))
        ids[count++] = owner->id;
    return count;
}

void peer_roster_copy(peer_roster *to, const peer_roster *from) {
    to->self = from->self;
    to->others.count = from->others.count;
    to->others.items = memory_resize(to->others.items, from->others.count + 1, sizeof(cache_peer));
    for (size_t i = 0; i < from->others.count; i++)
        to->others.items[i] = from->others.items[i];
}

void peer_roster_free(peer_roster *roster) {
    free(roster->others.items);
    *roster = (peer_roster){0};
}
