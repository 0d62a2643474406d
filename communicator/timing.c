#include "communicator/timing.h"

#include "base/core/units.h"
#include "base/telemetry/log.h"

enum {
    LEAP_MS = 1000,        /* a member's clock must gain this much on ours to raise a doubt */
    FURTHER_LEAP_MS = 100, /* or this much while there is one */
    DRIFT_DIVISOR = 1000,  /* twice the rate by which NTP may slew a clock */
    DOUBT_MS = 700,        /* two heartbeats from every member */
    WALL_WITNESS_MS = 60000,

    PROMPT_MS = 200, /* a datagram that waited longer says little about its sender's clock */
    BURST_MS = 200,
    WINDOW_BURSTS = 8,
    TRUSTED_SAMPLES = 2,
};

static clock_reading read_clocks(const communicator *node) {
    return node->ports.read_clocks(node->ports.context);
}

static int64_t difference(uint64_t a, uint64_t b) {
    return (int64_t)(a - b);
}

/* Round trips. */

static void add_echo(Wire__Heartbeat *heartbeat, const peer *other, heartbeat_room *room) {
    const peer_timing *timing = &other->timing;
    if (!timing->stamp_ms)
        return;
    Wire__Echo *echo = &room->echoes[heartbeat->n_echoes];
    *echo = (Wire__Echo)WIRE__ECHO__INIT;
    echo->id = other->shown.id;
    echo->steady_ms = timing->stamp_ms + (heartbeat->steady_ms - timing->stamp_came_ms);
    room->echo_pointers[heartbeat->n_echoes++] = echo;
}

void timing_stamp(communicator *node, Wire__Heartbeat *heartbeat, const peer *to,
                  heartbeat_room *room) {
    clock_reading now = read_clocks(node);
    heartbeat->steady_ms = now.steady_ms;
    heartbeat->wall_ms = now.wall_ms;
    heartbeat->echoes = room->echo_pointers;
    if (to)
        add_echo(heartbeat, to, room);
    for (size_t i = 0; !to && i < MIN(node->members.count, HEARTBEAT_ECHOES_MAX); i++) {
        const member *who = node->members.items[node->timing.echo_turn++ % node->members.count];
        if (who->state == MEMBER_ALIVE)
            add_echo(heartbeat, peer_of(who), room);
    }
}

/* Delays only ever add to a sample, so the least of the last few is the path's own time. */
void timing_note_round_trip(peer *other, uint64_t sample_ms) {
    peer_timing *timing = &other->timing;
    timing->round_trips_ms[timing->round_trip_count++ % ROUND_TRIP_SAMPLES] = sample_ms;
    uint64_t least_ms = sample_ms;
    for (size_t i = 0; i < MIN(timing->round_trip_count, ROUND_TRIP_SAMPLES); i++)
        least_ms = MIN(least_ms, timing->round_trips_ms[i]);
    other->shown.round_trip_ms = MIN(least_ms, ROUND_TRIP_MAX_MS);
    other->shown.round_trip_is_settled = timing->round_trip_count >= ROUND_TRIP_SAMPLES;
}

/* Time that this node has lost. */

static void raise_doubt(communicator *node) {
    node_timing *timing = &node->timing;
    if (!timing->doubt_until_ms) {
        timing->has_jumped = true;
        timing->doubt_until_ms = node->now_ms + DOUBT_MS + communicator_round_trip_ms(node);
    }
}

static void lose_time(communicator *node, uint64_t lost_ms) {
    node_timing *timing = &node->timing;
    log_limited(LOG_WARNING,
                "farm: the members' clocks show that this host stood still for %s; its records "
                "have aged by as much",
                units_format_duration(lost_ms).text);
    timing->lost_ms += lost_ms;
    timing->untold_lost_ms += lost_ms;
    timing->wall_leap_ms -= MIN(timing->wall_leap_ms, lost_ms);
    for (size_t i = 0; i < node->members.count; i++) {
        peer_timing *other = &peer_of(node->members.items[i])->timing;
        other->leap_ms -= MIN(other->leap_ms, lost_ms);
    }
}

/* One clock that leaps may be the faulty one, and must not end the farm's records. So it takes two
 * witnesses, of which our own time of day may be one; or, with `is_final`, one that no member
 * contradicts. */
static void weigh_leaps(communicator *node, bool is_final) {
    uint64_t greatest_ms = 0, second_ms = 0;
    bool is_contradicted = false;
    for (size_t i = 0; i < node->members.count; i++) {
        const peer_timing *other = &peer_of(node->members.items[i])->timing;
        second_ms = MAX(second_ms, MIN(greatest_ms, other->leap_ms));
        greatest_ms = MAX(greatest_ms, other->leap_ms);
        is_contradicted |= other->contradicts;
    }
    if (node->now_ms < node->timing.wall_leapt_ms + WALL_WITNESS_MS)
        second_ms = MAX(second_ms, MIN(greatest_ms, node->timing.wall_leap_ms));
    uint64_t lost_ms = is_final && !is_contradicted ? greatest_ms : second_ms;
    if (lost_ms >= FURTHER_LEAP_MS)
        lose_time(node, lost_ms);
}

/* How far a member's steady clock is ahead of ours. A delay on the way only lowers it. */
static int64_t lead_of(const communicator *node, uint64_t steady_ms, clock_reading now) {
    return difference(steady_ms, now.steady_ms + node->timing.lost_ms);
}

static int64_t usual_lead(const peer_timing *timing) {
    return MAX(timing->leads_ms[0], timing->leads_ms[1]);
}

/* Returns whether the member's clock has leapt. */
static bool check_lead(communicator *node, peer *from, uint64_t steady_ms, clock_reading now) {
    peer_timing *timing = &from->timing;
    if (timing->sample_count < TRUSTED_SAMPLES || (node->safeguards_off & SAFEGUARD_LOST_TIME))
        return false;
    int64_t gain_ms =
        difference((uint64_t)lead_of(node, steady_ms, now), (uint64_t)usual_lead(timing));
    uint64_t least_ms = (node->timing.doubt_until_ms ? FURTHER_LEAP_MS : LEAP_MS) +
                        (now.steady_ms - MIN(timing->burst_ms, now.steady_ms)) / DRIFT_DIVISOR;
    if (gain_ms < (int64_t)least_ms)
        return false;
    timing->leap_ms = MIN((uint64_t)gain_ms, UINT32_MAX);
    timing->contradicts = false;
    raise_doubt(node);
    weigh_leaps(node, false);
    return true;
}

/* The usual lead is the greatest in this window of samples and the one before. So late datagrams do
 * not lower it, but a member whose own clock stood still does after a while. A sample counts only
 * once its burst is over: heartbeats that queued up while we stood still each gain a little. */
static void note_lead(peer_timing *timing, int64_t lead_ms, uint64_t now_ms) {
    if (timing->sample_count++ == 0) {
        timing->leads_ms[0] = timing->leads_ms[1] = timing->burst_lead_ms = lead_ms;
        timing->burst_ms = now_ms;
    }
    if (timing->sample_count <= TRUSTED_SAMPLES)
        timing->leads_ms[0] = MAX(timing->leads_ms[0], lead_ms);
    if (now_ms >= timing->burst_ms + BURST_MS) {
        if (++timing->burst_count % WINDOW_BURSTS == 0) {
            timing->leads_ms[1] = timing->leads_ms[0];
            timing->leads_ms[0] = timing->burst_lead_ms;
        }
        timing->leads_ms[0] = MAX(timing->leads_ms[0], timing->burst_lead_ms);
        timing->burst_lead_ms = lead_ms;
        timing->burst_ms = now_ms;
    }
    timing->burst_lead_ms = MAX(timing->burst_lead_ms, lead_ms);
}

void communicator_take_stamp(communicator *node, uint64_t member_id, uint64_t steady_ms) {
    for (size_t i = 0; steady_ms && i < node->members.count; i++)
        if (node->members.items[i]->id == member_id)
            check_lead(node, peer_of(node->members.items[i]), steady_ms, read_clocks(node));
}

uint64_t communicator_stamp(const communicator *node) {
    return read_clocks(node).steady_ms;
}

bool communicator_doubts_time(const communicator *node) {
    return node->timing.doubt_until_ms != 0 || node->timing.untold_lost_ms != 0;
}

uint64_t communicator_take_lost_time(communicator *node) {
    uint64_t lost_ms = node->timing.untold_lost_ms;
    node->timing.untold_lost_ms = 0;
    return lost_ms;
}

void timing_run(communicator *node, uint64_t *deadline_ms) {
    node_timing *timing = &node->timing;
    if (timing->doubt_until_ms && node->now_ms >= timing->doubt_until_ms) {
        weigh_leaps(node, true);
        for (size_t i = 0; i < node->members.count; i++) {
            peer_timing *other = &peer_of(node->members.items[i])->timing;
            if (other->leap_ms >= FURTHER_LEAP_MS) /* the fault was its own */
                other->sample_count = 0;
            other->burst_lead_ms = other->leads_ms[0];
            other->leap_ms = 0;
            other->contradicts = false;
        }
        timing->doubt_until_ms = 0;
        *deadline_ms = node->now_ms; /* for the layer above, which has been holding back */
    }
    if (timing->doubt_until_ms)
        *deadline_ms = MIN(*deadline_ms, timing->doubt_until_ms);
}

/* The time of day. */

void timing_check_wall(communicator *node) {
    node_timing *timing = &node->timing;
    int64_t jump_ms = clock_watch_check(&timing->wall, read_clocks(node));
    if (jump_ms == 0)
        return;
    timing->has_jumped = true;
    timing->wall_leap_ms = (uint64_t)MAX(jump_ms, 0);
    timing->wall_leapt_ms = node->now_ms;
    if (jump_ms > 0 && !(node->safeguards_off & SAFEGUARD_LOST_TIME))
        raise_doubt(node);
}

/* One late datagram is no wrong clock, so two samples must agree. */
static void note_wall_offset(peer *from, int64_t offset_ms) {
    int64_t last_ms = from->timing.wall_offset_ms;
    from->timing.wall_offset_ms = offset_ms;
    from->shown.clock_offset_ms =
        offset_ms > 0 ? MAX(MIN(offset_ms, last_ms), 0) : MIN(MAX(offset_ms, last_ms), 0);
}

void timing_take_heartbeat(communicator *node, peer *from, const Wire__Heartbeat *heartbeat) {
    peer_timing *timing = &from->timing;
    if (!heartbeat->steady_ms) /* release 0.1 stamps nothing */
        return;
    clock_reading now = read_clocks(node);
    uint64_t waited_ms = MIN(node->waited_ms, now.steady_ms);
    timing->stamp_ms = heartbeat->steady_ms;
    timing->stamp_came_ms = now.steady_ms - waited_ms;
    for (size_t i = 0; i < heartbeat->n_echoes; i++) {
        int64_t trip_ms = difference(timing->stamp_came_ms, heartbeat->echoes[i]->steady_ms);
        /* Each side rounds to milliseconds. Less than that means that a clock stood still. */
        if (heartbeat->echoes[i]->id == node->self.shown.id && trip_ms >= -2)
            timing_note_round_trip(from, (uint64_t)MAX(trip_ms, 0));
    }

    int64_t offset_ms = difference(heartbeat->wall_ms, now.wall_ms);
    note_wall_offset(from, offset_ms > 0 ? offset_ms : MIN(offset_ms + (int64_t)waited_ms, 0));
    if (check_lead(node, from, heartbeat->steady_ms, now) || waited_ms > PROMPT_MS)
        return;
    if (node->timing.doubt_until_ms && timing->sample_count >= TRUSTED_SAMPLES)
        timing->contradicts = timing->leap_ms == 0;
    else
        note_lead(timing, lead_of(node, heartbeat->steady_ms, now), now.steady_ms);
}

uint64_t communicator_round_trip_ms(const communicator *node) {
    uint64_t longest_ms = 0;
    for (size_t i = 0; i < node->members.count; i++)
        if (node->members.items[i]->state == MEMBER_ALIVE)
            longest_ms = MAX(longest_ms, node->members.items[i]->round_trip_ms);
    return longest_ms;
}
