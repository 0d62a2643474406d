/* When to send a PING on an HTTP/2 connection to an origin. No I/O.
 *
 * A connection that has been silent for the interval gets one. But gRPC servers, by default, close
 * a connection at the fourth PING that they get without having sent a head or data in between,
 * unless the PINGs are five minutes apart. So a connection that has carried gRPC gets two PINGs for
 * silence, one more if something is sent on it meanwhile, and after that one every five minutes. */
#pragma once

#include "base/core/compiler.h"

#define PING_NEVER UINT64_MAX

/* All zero but for `interval_ms` and `heard_ms` at first. */
typedef struct ping_schedule {
    uint64_t interval_ms;
    bool carries_grpc;
    bool awaits_answer;
    uint64_t heard_ms;   /* when any bytes last arrived */
    uint64_t pinged_ms;  /* when the last PING was sent */
    uint64_t asked_ms;   /* when a head or data was first sent after `heard_ms`; else 0 */
    unsigned ping_count; /* since the origin last sent a head or data */
} ping_schedule;

void ping_schedule_note_bytes(ping_schedule *schedule, uint64_t now_ms);
void ping_schedule_note_ping(ping_schedule *schedule, uint64_t now_ms);

/* A head or data, from the origin and to it. */
void ping_schedule_note_reply(ping_schedule *schedule);
void ping_schedule_note_request(ping_schedule *schedule, uint64_t now_ms);

/* The time for the next PING if nothing arrives first, or PING_NEVER. */
uint64_t ping_schedule_next_ms(const ping_schedule *schedule, bool has_streams);

/* Whether the origin will put up with a PING now, ahead of the schedule. */
bool ping_schedule_allows_extra(const ping_schedule *schedule);
