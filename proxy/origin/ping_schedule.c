#include "proxy/origin/ping_schedule.h"

enum { GRPC_PINGS_FOR_SILENCE = 2, GRPC_MOST_PINGS = 3, GRPC_SAFE_INTERVAL_MS = 305 * 1000 };

void ping_schedule_note_bytes(ping_schedule *schedule, uint64_t now_ms) {
    schedule->heard_ms = now_ms;
    schedule->asked_ms = 0;
}

void ping_schedule_note_ping(ping_schedule *schedule, uint64_t now_ms) {
    schedule->awaits_answer = true;
    schedule->pinged_ms = now_ms;
    schedule->ping_count++;
}

/* A PING that is on its way may reach the origin after the origin sent this. */
void ping_schedule_note_reply(ping_schedule *schedule) {
    schedule->ping_count = schedule->awaits_answer;
}

void ping_schedule_note_request(ping_schedule *schedule, uint64_t now_ms) {
    if (schedule->asked_ms == 0)
        schedule->asked_ms = now_ms;
}

uint64_t ping_schedule_next_ms(const ping_schedule *schedule, bool has_streams) {
    uint64_t silent_ms = schedule->heard_ms + schedule->interval_ms;
    if (!schedule->carries_grpc || schedule->ping_count < GRPC_PINGS_FOR_SILENCE)
        return silent_ms;
    if (schedule->asked_ms != 0 && schedule->ping_count < GRPC_MOST_PINGS)
        return schedule->asked_ms + schedule->interval_ms;
    /* With no call open, gRPC servers allow one PING in two hours. */
    return has_streams ? MAX(silent_ms, schedule->pinged_ms + GRPC_SAFE_INTERVAL_MS) : PING_NEVER;
}

bool ping_schedule_allows_extra(const ping_schedule *schedule) {
    return !schedule->carries_grpc || schedule->ping_count < GRPC_MOST_PINGS;
}
