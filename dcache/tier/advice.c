#include "dcache/tier/advice.h"

#include "base/core/units.h"

#include <inttypes.h>
#include <stdio.h>

enum { ADVICE_STEP_MS = 50, NEAR_MS = 2 };

static uint64_t magnitude(int64_t offset_ms) {
    return offset_ms < 0 ? -(uint64_t)offset_ms : (uint64_t)offset_ms;
}

static const farm_member *worst_clock(const tally_view *farm) {
    const farm_member *worst = farm->self;
    for (size_t i = 0; i < farm->other_count; i++)
        if (farm->others[i].state == FARM_ALIVE &&
            magnitude(farm->others[i].clock_offset_ms) > magnitude(worst->clock_offset_ms))
            worst = &farm->others[i];
    return worst;
}

int64_t advice_worst_clock_offset_ms(const tally_view *farm) {
    return worst_clock(farm)->clock_offset_ms;
}

static bool most_clocks_differ(const tally_view *farm) {
    size_t differing = 0, alive = 1;
    for (size_t i = 0; i < farm->other_count; i++)
        if (farm->others[i].state == FARM_ALIVE) {
            alive++;
            differing += magnitude(farm->others[i].clock_offset_ms) > CLOCK_TOLERANCE_MS;
        }
    return 2 * differing > alive;
}

bool advice_check_clocks(const tally_view *farm, fault *trouble) {
    const farm_member *worst = worst_clock(farm);
    uint64_t offset_ms = magnitude(worst->clock_offset_ms);
    if (offset_ms <= CLOCK_TOLERANCE_MS)
        return true;
    units_text amount = units_format_duration((offset_ms + 500) / 1000 * 1000);
    bool is_ahead = worst->clock_offset_ms > 0;
    if (most_clocks_differ(farm))
        return fault_set(trouble, "this node's clock is %s %s the other members'; run NTP",
                         amount.text, is_ahead ? "behind" : "ahead of");
    return fault_set(trouble, "the clock of %s is %s %s this node's; run NTP on both", worst->name,
                     amount.text, is_ahead ? "ahead of" : "behind");
}

/* Of those that acknowledge and answer look-ups or, with `among_all`, that confirm. */
static const farm_member *furthest(const tally_view *farm, bool among_all) {
    const farm_member *found = farm->self;
    for (size_t i = 0; i < farm->other_count; i++) {
        const farm_member *other = &farm->others[i];
        if (other->state == FARM_ALIVE && other->round_trip_is_settled &&
            (among_all || !farm->has_repository || other->role == FARM_REPOSITORY) &&
            other->round_trip_ms > found->round_trip_ms)
            found = other;
    }
    return found;
}

/* The advice leaves time to send once more, should a datagram be lost. */
static void advise(buffer *advice, const char *key, uint64_t wait_ms, uint64_t round_trip_ms) {
    if (round_trip_ms <= NEAR_MS || wait_ms >= round_trip_ms * 5 / 4)
        return;
    uint64_t wanted_ms = (round_trip_ms * 5 / 2 / ADVICE_STEP_MS + 1) * ADVICE_STEP_MS;
    buffer_printf(advice, "%s%s to %" PRIu64 "ms", buffer_size(advice) > 0 ? " and " : "", key,
                  wanted_ms);
}

bool advice_check_waits(const tally_view *farm, farm_waits waits, fault *trouble) {
    const farm_member *storer = furthest(farm, false), *confirmer = furthest(farm, true);
    buffer advice = {0};
    if (farm->self->role == FARM_PROXY) {
        advise(&advice, "farm.ack_wait", waits.ack_ms, storer->round_trip_ms);
        advise(&advice, "farm.lookup_wait", waits.lookup_ms, storer->round_trip_ms);
    }
    const farm_member *named = buffer_size(&advice) > 0 ? storer : confirmer;
    advise(&advice, "farm.confirm_wait", waits.confirm_ms, confirmer->round_trip_ms);
    bool is_sound = buffer_size(&advice) == 0 ||
                    fault_set(trouble,
                              "the round trip to %s takes %" PRIu64
                              " ms, which is too long for this node's waits; set %.*s",
                              named->name, named->round_trip_ms, SPAN_ARG(buffer_span(&advice)));
    buffer_free(&advice);
    return is_sound;
}
