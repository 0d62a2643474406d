#include "communicator/membership.h"

#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "communicator/discovery.h"
#include "communicator/greeting.h"
#include "communicator/inbox.h"
#include "communicator/outbox.h"
#include "communicator/timing.h"
#include "communicator/wire_address.h"

#include <stdio.h>

enum {
    PROBE_AFTER_MS = 400, /* of silence */
    SUSPECT_AFTER_MS = 1000,
    DEAD_AFTER_MS = 3000,
    FORGET_AFTER_MS = 3600 * 1000,
    UNHEARD_AFTER_MS = 2000, /* of silence on the group alone */

    CHECK_MS = 100,
    OWN_PAUSE_MS = 500, /* a check this late means that this node was paused */
    GREET_MS = 50,
    GREET_DEAD_MS = 400,
    DEAD_SHARE_MS = 50,  /* in the long run, one greeting this often among all the dead */
    LEFT_SHARE_MS = 400, /* and among all that have left */
    STRANGER_MS = 2000,
};

METRIC_COUNTER(
    fallbacks, METRICS_FARM, "tlsfarm_farm_multicast_fallbacks_total",
    "Times that a member stopped hearing this node's multicasts and was served by unicast.");

static const char *role_name(const member *who) {
    return who->is_repository ? "repository" : "proxy";
}

#define MEMBER_FORMAT "%s %s (%s)"
#define MEMBER_ARG(other)                                                                          \
    role_name(&(other)->shown), (other)->shown.name, address_format(&(other)->shown.at).text

/* The list of members. */

uint64_t communicator_own_id(const communicator *node) {
    return node->self.shown.id;
}

member_list communicator_members(const communicator *node) {
    return node->members;
}

/* A node announces only the repositories that it knows itself, not those that others announce.
 * Otherwise a farm could never forget its last one. It does not forget one whose address or name
 * has passed to a proxy: that repository may come back elsewhere. */
static void summarize_members(communicator *node) {
    membership *summary = &node->membership;
    bool hearsay = false;
    summary->dead_count = summary->left_count = 0;
    summary->roster_digest = 0;
    for (size_t i = 0; i < node->members.count; i++) {
        const member *who = node->members.items[i];
        summary->knows_repository_itself |= who->is_repository;
        if (who->state != MEMBER_DEAD) {
            summary->roster_digest ^= who->id;
            hearsay |= peer_of(who)->known.knows_repository;
        } else {
            ++*(who->has_left ? &summary->left_count : &summary->dead_count);
        }
    }
    summary->knows_repository = summary->knows_repository_itself || hearsay;
}

static void remove_member(communicator *node, peer *other) {
    member_list *all = &node->members;
    size_t place = 0;
    while (all->items[place] != &other->shown)
        place++;
    all->items[place] = all->items[--all->count];
    summarize_members(node);
}

void membership_forget(communicator *node, peer *other) {
    if (other->known.admitted) {
        node->listener.forgotten(node->listener.context, &other->shown);
        remove_member(node, other);
    }
    hash_map_remove(&node->by_identity, &other->by_identity);
    list_remove(&other->link);
    list_remove(&other->busy_link);
    envelope_ciphers_clear(&other->ciphers);
    inbox_free(&other->in);
    free(other);
}

static void set_state(communicator *node, peer *other, member_state state) {
    if (other->shown.state == MEMBER_DEAD)
        other->known.sent_before = node->out.control.sent;
    other->shown.state = state;
    if (state == MEMBER_DEAD) {
        outbox_stop_expecting(other);
        inbox_drop_held(&other->in);
    } else {
        core_mark_busy(node, other);
    }
    summarize_members(node);
    core_tell_changed(node, other);
}

/* Heartbeats. */

/* Returns whether anything changed that the listener may care for. */
static bool note_heartbeat(communicator *node, peer *from, const Wire__Heartbeat *heartbeat) {
    peer_status *known = &from->known;
    member_notice before = from->shown.notice;
    known->heartbeat_serial = heartbeat->serial;
    known->opens_hedged = heartbeat->envelope_version >= ENVELOPE_HEDGED_VERSION;
    timing_take_heartbeat(node, from, heartbeat);
    for (size_t i = 0; i < FARM_KEYS_MAX; i++)
        known->key_ids[i] = i < heartbeat->n_key_ids ? heartbeat->key_ids[i] : 0;
    from->shown.notice = (member_notice){heartbeat->ready, heartbeat->news, heartbeat->room_bytes};
    if (known->knows_repository != (bool)heartbeat->knows_repository) {
        known->knows_repository = heartbeat->knows_repository;
        summarize_members(node);
        return true;
    }
    return before.ready != from->shown.notice.ready || before.news != heartbeat->news ||
           before.room_bytes != heartbeat->room_bytes;
}

void membership_take_heartbeat(communicator *node, peer *from, const Wire__Heartbeat *heartbeat) {
    if (!heartbeat || heartbeat->serial <= from->known.heartbeat_serial)
        return;
    if (note_heartbeat(node, from, heartbeat))
        core_tell_changed(node, from);
    inbox_learn(node, from, heartbeat->oldest, heartbeat->last);
    if (heartbeat->roster_digest != (node->membership.roster_digest ^ node->self.shown.id))
        discovery_note_disagreement(node, from);
}

/* Greetings. */

/* Greets and asks for an answer, unless we did so a moment ago. */
static void probe(communicator *node, peer *other) {
    if (node->now_ms < other->known.greet_ms)
        return;
    other->known.greet_ms = node->now_ms + GREET_MS + core_path_ms(node, other);
    greeting_send(node, other, NULL, 0, true);
}

static void serve_by_unicast(peer *other, bool wanted) {
    if (wanted == other->known.wants_unicast)
        return;
    other->known.wants_unicast = wanted;
    if (!wanted) {
        log_info("farm: " MEMBER_FORMAT " hears our multicast again", MEMBER_ARG(other));
        return;
    }
    metric_add(&fallbacks, 1);
    log_warning("farm: " MEMBER_FORMAT " does not hear our multicast, so it is served by unicast; "
                "check its farm.multicast, its firewall, and IGMP snooping on the switch",
                MEMBER_ARG(other));
}

void membership_take_probe(communicator *node, peer *from, const Wire__Hello *hello) {
    bool is_latest = hello->heartbeat && hello->heartbeat->serial > from->known.heartbeat_serial;
    if (is_latest && hello->challenge) {
        from->known.its_challenge = hello->challenge;
        from->known.sends_unicast = hello->sends_unicast;
        serve_by_unicast(from, hello->wants_unicast);
    }
    membership_take_heartbeat(node, from, hello->heartbeat);
    if (hello->wants_answer)
        greeting_send(node, from, NULL, 0, false);
}

/* Admission. */

static bool is_retired(const communicator *node, const incarnation *identity) {
    for (size_t i = 0; i < MIN(node->membership.retired_count, RETIRED_MAX); i++)
        if (memcmp(&node->membership.retired[i], identity, sizeof *identity) == 0)
            return true;
    return false;
}

static bool are_namesakes(const member *a, const member *b) {
    return a->is_repository == b->is_repository && strcmp(a->name, b->name) == 0;
}

bool communicator_is_self(const communicator *node, const member *reported) {
    const member *self = &node->self.shown;
    return reported->id == self->id || address_equal(&reported->at, &self->at) ||
           (address_is_wildcard(&self->at) && are_namesakes(reported, self));
}

/* A member that had the new member's address has been restarted. So has a dead one with the same
 * name and role. */
static void retire_predecessors(communicator *node, const member *newcomer) {
    for (size_t i = node->members.count; i-- > 0;) {
        peer *old = peer_of(node->members.items[i]);
        bool same_place = address_equal(&old->shown.at, &newcomer->at);
        if (!same_place &&
            (old->shown.state != MEMBER_DEAD || !are_namesakes(&old->shown, newcomer)))
            continue;
        if (old->shown.state != MEMBER_DEAD)
            set_state(node, old, MEMBER_DEAD);
        if (same_place)
            node->membership.retired[node->membership.retired_count++ % RETIRED_MAX] =
                old->identity;
        membership_forget(node, old);
    }
}

static void admit(communicator *node, peer *other, const envelope *header,
                  const Wire__Hello *hello) {
    member *who = &other->shown;
    peer_status *known = &other->known;
    snprintf(who->name, sizeof who->name, "%s", hello->name);
    who->is_repository = hello->is_repository;
    retire_predecessors(node, who);

    known->admitted = true;
    known->met_ms = known->group_heard_ms = who->heard_ms = node->now_ms;
    known->sent_before = node->out.control.sent;
    known->multicasts = hello->multicasts;
    known->is_unheard = hello->multicasts && !core_multicasts(node);
    known->first_counters[LANE_DIRECT] = header->counter + 1;
    known->first_counters[LANE_GROUP] = hello->group_counter + 1;

    member_list *all = &node->members;
    ARRAY_APPEND(*all, who);
    note_heartbeat(node, other, hello->heartbeat);
    summarize_members(node);
    log_info("farm: " MEMBER_FORMAT " has joined", MEMBER_ARG(other));
    if (are_namesakes(who, &node->self.shown))
        log_limited(LOG_WARNING,
                    "farm: " MEMBER_FORMAT " has this node's name, so reports cannot tell the two "
                    "apart; give each a `name` of its own",
                    MEMBER_ARG(other));

    core_tell_changed(node, other);
    inbox_start_at(node, other, MAX(hello->start, 1));
    inbox_learn(node, other, 0, hello->heartbeat->last);
    if (hello->wants_answer)
        greeting_send(node, other, NULL, 0, false);
    discovery_note_admission(node, other);
}

void membership_notice_stranger(communicator *node, peer *stranger) {
    peer_status *known = &stranger->known;
    known->met_ms = node->now_ms;
    node->ports.random(node->ports.context, &known->our_challenge, sizeof known->our_challenge);
    known->our_challenge |= 1; /* 0 stands for none */
}

void membership_meet(communicator *node, peer *stranger, const envelope *header,
                     const Wire__Datagram *body, const address *from) {
    peer_status *known = &stranger->known;
    const Wire__Hello *hello = body->body_case == WIRE__DATAGRAM__BODY_HELLO ? body->hello : NULL;
    /* Greet it anyway: if it answers, it is the live process, and the other one with this address
     * was the old one. */
    if (is_retired(node, &stranger->identity))
        refusal_note(&node->refusals, REFUSAL_REPLAYED, "datagram", from, node->now_ms);
    known->source = *from;
    known->key_ids[0] = header->key_id;
    known->opens_hedged |= header->is_hedged;
    if (!hello || !wire_address_read(hello->address, from, &stranger->shown.at))
        stranger->shown.at = *from;

    if (hello && hello->challenge && hello->heartbeat && body->to == node->self.shown.id) {
        if (known->its_challenge != hello->challenge)
            known->greet_ms = 0;
        known->its_challenge = hello->challenge;
        if (hello->echo == known->our_challenge) {
            admit(node, stranger, header, hello);
            return;
        }
    }
    if (hello && hello->heartbeat) {
        known->opens_hedged |= hello->heartbeat->envelope_version >= ENVELOPE_HEDGED_VERSION;
        timing_take_heartbeat(node, stranger, hello->heartbeat);
    }
    probe(node, stranger);
}

/* Failure detection. */

void membership_hear(communicator *node, peer *from, lane way) {
    peer_status *known = &from->known;
    /* After a silence on both lanes, restart the multicast timer: that silence does not show that
     * multicast is broken. */
    if (way == LANE_GROUP || from->shown.state != MEMBER_ALIVE)
        known->group_heard_ms = node->now_ms;
    from->shown.heard_ms = node->now_ms;
    if (way == LANE_GROUP && known->is_unheard) {
        known->is_unheard = false;
        log_info("farm: multicast from " MEMBER_FORMAT " reaches us again", MEMBER_ARG(from));
    }
    if (from->shown.state != MEMBER_ALIVE) {
        log_info("farm: " MEMBER_FORMAT " is alive again", MEMBER_ARG(from));
        set_state(node, from, MEMBER_ALIVE);
    }
}

void membership_take_farewell(communicator *node, peer *from) {
    log_info("farm: " MEMBER_FORMAT " has left", MEMBER_ARG(from));
    from->shown.has_left = true;
    discovery_note_farewell(node, from);
    from->known.met_ms = node->now_ms;
    set_state(node, from, MEMBER_DEAD);
}

static void check_stranger(communicator *node, peer *stranger) {
    if (node->now_ms < stranger->known.met_ms + STRANGER_MS) {
        probe(node, stranger);
        return;
    }
    if (address_is_set(&stranger->known.source) && !is_retired(node, &stranger->identity))
        refusal_note(&node->refusals, REFUSAL_UNCONFIRMED, "datagram", &stranger->known.source,
                     node->now_ms);
    membership_forget(node, stranger);
}

/* While no repository lives the dead ones are remembered, or the farm would take itself for one of
 * peers, and confirm writes that no repository has. */
static bool may_forget(const communicator *node, const member *dead) {
    for (size_t i = 0; dead->is_repository && i < node->members.count; i++)
        if (node->members.items[i]->is_repository && node->members.items[i]->state != MEMBER_DEAD)
            return true;
    return !dead->is_repository || node->self.shown.is_repository;
}

/* The longer a member has been gone, and the more are gone with it, the less often it is greeted. A
 * missing repository is worth finding at once. */
static uint64_t greeting_gap_ms(const communicator *node, const member *dead, uint64_t silent_ms) {
    if (!may_forget(node, dead))
        return GREET_DEAD_MS;
    uint64_t gap_ms = dead->has_left
                          ? MIN(4 * silent_ms, LEFT_SHARE_MS * node->membership.left_count)
                          : MIN(silent_ms / 4, DEAD_SHARE_MS * node->membership.dead_count);
    return MAX(gap_ms, GREET_DEAD_MS);
}

/* Greet its address rather than its id. That finds it after a partition, and also finds a process
 * that has replaced it. */
static void check_dead(communicator *node, peer *other, uint64_t silent_ms) {
    peer_status *known = &other->known;
    bool makes_room = node->by_identity.count > MEMBERS_MAX * 3 / 4 &&
                      (other->shown.has_left || node->membership.left_count == 0);
    if ((silent_ms >= FORGET_AFTER_MS || makes_room) && may_forget(node, &other->shown)) {
        membership_forget(node, other);
    } else if (node->now_ms >= known->greet_ms) {
        known->greet_ms = node->now_ms + greeting_gap_ms(node, &other->shown, silent_ms);
        greeting_send_to_address(node, &other->shown.at, known->greetings++);
    }
}

static void check_multicast(communicator *node, peer *other) {
    peer_status *known = &other->known;
    if (known->multicasts && !known->is_unheard &&
        other->shown.heard_ms >= known->group_heard_ms + UNHEARD_AFTER_MS) {
        known->is_unheard = true;
        log_warning(
            "farm: multicast from " MEMBER_FORMAT " does not reach us, though unicast "
            "does; asking for unicast. Check the firewall, and IGMP snooping on the switch: "
            "with no querier it drops the group",
            MEMBER_ARG(other));
    }
    if (known->is_unheard != known->sends_unicast)
        probe(node, other);
}

static void check_member(communicator *node, peer *other) {
    uint64_t silent_ms = node->now_ms - other->shown.heard_ms;
    member_state state = other->shown.state;
    if (state == MEMBER_DEAD) {
        check_dead(node, other, silent_ms);
        return;
    }
    if (state == MEMBER_SUSPECT && silent_ms >= DEAD_AFTER_MS) {
        log_warning("farm: " MEMBER_FORMAT " is dead: silent for %d s", MEMBER_ARG(other),
                    DEAD_AFTER_MS / 1000);
        set_state(node, other, MEMBER_DEAD);
        return;
    }
    if (state == MEMBER_ALIVE && silent_ms >= SUSPECT_AFTER_MS) {
        log_info("farm: " MEMBER_FORMAT " is suspect", MEMBER_ARG(other));
        set_state(node, other, MEMBER_SUSPECT);
    }
    if (silent_ms >= PROBE_AFTER_MS)
        probe(node, other);
    check_multicast(node, other);
}

/* Time for which this process was paused does not count as a member's silence. */
static void discount_own_pause(communicator *node, peer *other, uint64_t paused_ms) {
    uint64_t *times[] = {&other->shown.heard_ms, &other->known.group_heard_ms,
                         &other->known.met_ms};
    for (size_t i = 0; i < COUNT_OF(times); i++)
        *times[i] = MIN(*times[i] + paused_ms, node->now_ms);
}

void membership_check(communicator *node, uint64_t *deadline_ms) {
    membership *summary = &node->membership;
    if (node->now_ms >= summary->check_ms) {
        uint64_t late_ms = node->now_ms - summary->check_ms;
        LIST_EACH (link, &node->peers) {
            peer *other = CONTAINER_OF(link, peer, link);
            if (late_ms >= OWN_PAUSE_MS)
                discount_own_pause(node, other, late_ms);
            if (other->known.admitted)
                check_member(node, other);
            else
                check_stranger(node, other);
        }
        summary->check_ms = node->now_ms + CHECK_MS;
    }
    *deadline_ms = MIN(*deadline_ms, summary->check_ms);
}
