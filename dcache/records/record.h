/* A record as it passes between tables, nodes and the disk. It owns nothing. */
#pragma once

#include "base/core/span.h"

/* A key's first byte names its virtual table. These numbers are on the wire and on disk. */
enum {
    TABLE_SESSIONS = 1,
    TABLE_TICKET_KEYS = 2,
    TABLE_REVOCATIONS = 3,
    TABLE_PURGES = 4,
    TABLE_HISTORY = 5,    /* one record, under this byte alone: since when Redis has lost nothing */
    TABLE_KEY_CHANGE = 6, /* likewise: written by a node whose key file lists two keys */
    TABLE_ACME = 7,       /* accounts and certificates; see proxy/acme/record.h */
    TABLE_ACME_ORDERS = 8,   /* claims and challenges; see proxy/tls/challenge.h */
    TABLE_REPOSITORIES = 14, /* see repository_mark.h */
    TABLE_FLOORS = 15,       /* what PURGE leaves: each record voids the older ones of one table */
    TABLE_FIRST_STATE = 16,
};

enum { RECORD_KEY_MAX = 1024, RECORD_VALUE_MAX = 64 * 1024 };

#define RECORD_DAY_MS ((uint64_t)24 * 3600 * 1000)
#define RECORD_LIFETIME_MAX_MS (30 * RECORD_DAY_MS)

typedef enum record_class {
    RECORD_SESSION, /* evicted when room is short */
    RECORD_SYSTEM,  /* tables 2 to 15: every node holds them all */
    RECORD_STATE,   /* the application's: evicted only where a second tier holds it too */
    RECORD_CLASS_COUNT,
} record_class;

/* Of two writes to a key, the one with the later version wins everywhere. */
typedef struct record_version {
    uint64_t clock;  /* wall milliseconds above a 16-bit counter; see table_add */
    uint32_t writer; /* random per process; breaks ties */
} record_version;

enum { RECORD_CLOCK_COUNTER_BITS = 16 };

/* Both times are what remains, so they do not depend on any node's clock. */
typedef struct record {
    span key, value;
    record_version version;
    uint64_t ttl_ms;  /* how long the value lives; 0 in a tombstone, whose value is empty */
    uint64_t keep_ms; /* at least `ttl_ms`: how long a write that this one replaced could live */
} record;

static inline uint8_t record_table_of(span key) {
    return (uint8_t)key.data[0];
}

static inline record_class record_class_of(span key) {
    uint8_t id = record_table_of(key);
    if (id == TABLE_SESSIONS)
        return RECORD_SESSION;
    return id < TABLE_FIRST_STATE ? RECORD_SYSTEM : RECORD_STATE;
}

static inline bool record_version_is_later(record_version a, record_version b) {
    return a.clock != b.clock ? a.clock > b.clock : a.writer > b.writer;
}

/* Whether the sizes and times are within the limits above. */
static inline bool record_is_valid(const record *item) {
    return item->key.size > 0 && item->key.size <= RECORD_KEY_MAX &&
           record_table_of(item->key) != 0 && item->value.size <= RECORD_VALUE_MAX &&
           item->ttl_ms <= item->keep_ms && item->keep_ms <= RECORD_LIFETIME_MAX_MS;
}
