#include "dcache/redis/backlog.h"

#include "base/core/clock.h"
#include "base/core/cursor.h"

enum { RESEND_MS = 100, RESEND_STEP = 2048, ENTRY_HEAD_SIZE = 4 + 2 };

#define ENTRIES_MOST_BYTES (4 * MIB)
#define WALK_STEP_BYTES (256 * KIB)

void redis_backlog_add(redis_backlog *backlog, uint32_t key_id, span key) {
    if (buffer_size(&backlog->entries) >= ENTRIES_MOST_BYTES)
        return;
    buffer_append_integer(&backlog->entries, key_id, 4);
    buffer_append_vector(&backlog->entries, key, 2);
    if (!timer_is_set(&backlog->resend))
        timer_set(&backlog->resend, RESEND_MS);
}

void redis_backlog_add_all_state(redis_backlog *backlog, uint32_t key_id) {
    backlog->walk =
        (table_walk){.classes = TABLE_CLASS_BIT(RECORD_STATE), .end_slice = TABLE_SLICES};
    backlog->walk_key_id = key_id;
    timer_set(&backlog->resend, 0);
}

static void add_walked(void *context, const record *item) {
    redis_backlog *backlog = context;
    redis_backlog_add(backlog, backlog->walk_key_id, item->key);
}

static bool is_walking(const redis_backlog *backlog) {
    return backlog->walk.slice < backlog->walk.end_slice;
}

static void on_resend(loop_timer *self) {
    redis_backlog *backlog = CONTAINER_OF(self, redis_backlog, resend);
    if (is_walking(backlog) && buffer_size(&backlog->entries) < WALK_STEP_BYTES)
        table_walk_step(backlog->table, &backlog->walk, WALK_STEP_BYTES, clock_monotonic_ms(),
                        add_walked, backlog);

    size_t left_bytes = buffer_size(&backlog->entries);
    for (size_t offered = 0; left_bytes > 0 && offered < RESEND_STEP; offered++) {
        cursor at = cursor_over(buffer_span(&backlog->entries));
        uint32_t key_id = (uint32_t)cursor_integer(&at, 4);
        char copy[RECORD_KEY_MAX];
        span key = cursor_vector(&at, 2);
        key.data = memcpy(copy, key.data, key.size);
        buffer_consume(&backlog->entries, ENTRY_HEAD_SIZE + key.size);
        left_bytes -= ENTRY_HEAD_SIZE + key.size;
        if (!backlog->send(backlog, key_id, key))
            redis_backlog_add(backlog, key_id, key);
    }
    if (buffer_size(&backlog->entries) > 0 || is_walking(backlog))
        timer_set(self, RESEND_MS);
    buffer_rest(&backlog->entries);
}

void redis_backlog_open(redis_backlog *backlog, tier_host *host, redis_backlog_sender *send) {
    *backlog = (redis_backlog){.table = host->table, .send = send};
    timer_init(&backlog->resend, host->loop, on_resend);
}

void redis_backlog_close(redis_backlog *backlog) {
    timer_stop(&backlog->resend);
    buffer_free_secret(&backlog->entries);
}
