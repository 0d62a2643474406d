#include "proxy/cache/slice_reader.h"

#include "base/telemetry/metrics.h"

/* Of one reader, with no byte gained between them. From the first of these counts on it trusts no
 * other request's fetch, and at the second it gives up. */
#define FAILURES_ALONE 3
#define FAILURES_MOST 5

/* A reply that keeps missing asks for more at a time: a quarter of what it has missed in a row. So
 * a download needs few requests, and one that is abandoned wastes little. */
#define FETCH_GROWTH_DIVISOR 4
#define FETCH_SIZE_MOST (16 * SLICE_SIZE)

/* A piece is listed before the one in front of it has arrived, so some wait is normal. */
#define WAIT_LEAST_MS 1000

enum { FROM_STORE, FROM_OWN_FETCH, FROM_SHARED_FETCH };
static const char *const source_names[] = {"store", "fetch", "running-fetch"};
METRIC_COUNTER_BY(reads, METRICS_PROXY, "tlsfarm_cache_slice_reads_total",
                  "Slices that replies read: from the store, from a fetch that they started for "
                  "it, or from one that was running.",
                  "from", source_names);

static slice_name name_of(const slice_reader *self) {
    return slice_name_at(&self->context->object.manifest.id, self->position);
}

static void leave_source(slice_reader *self) {
    if (self->state == SLICE_FINDING)
        store_lookup_cancel(&self->find);
    store_reader_close(&self->piece);
    timer_stop(&self->wait_timer);
    if (self->followed) {
        collapsed_fetch_leave(self->followed, &self->follower);
        collapsed_fetch_release(self->followed);
    }
    if (self->slice)
        store_entry_release(self->slice);
    self->followed = NULL;
    self->slice = NULL;
    self->is_leader = self->is_timed = false;
    self->state = SLICE_SEEKING;
}

static void give_up(slice_reader *self) {
    leave_source(self);
    self->state = SLICE_FAILED;
}

static void try_elsewhere(slice_reader *self) {
    self->failures = self->position == self->failed_at ? self->failures + 1 : 1;
    self->failed_at = self->position;
    self->context->follows_response = false;
    if (self->failures == FAILURES_MOST || (self->is_leader && !self->context->is_committed)) {
        give_up(self);
        return;
    }
    if (self->is_leader)
        self->context->order.disagreeing.count = 0; /* they may be the only ones left */
    if (self->followed)
        collapsed_fetch_withdraw(self->followed);
    else
        self->skips_store = true;
    leave_source(self);
}

static void read_piece(slice_reader *self, store_object *bytes, byte_range part, unsigned source) {
    slice_context *context = self->context;
    if (!range_has(part, self->position) ||
        !store_reader_open(&self->piece, bytes, context->wake->loop, self->position - part.offset,
                           MIN(self->end, range_end(part)) - self->position)) {
        self->is_leader = false; /* a fetch that stops short of the position has not failed */
        try_elsewhere(self);
        return;
    }
    self->piece.body.reader = context->wake;
    self->state = SLICE_READING;
    metric_add_at(&reads, source, 1);
    context->missed_bytes = source == FROM_STORE ? 0 : context->missed_bytes + part.size;
    if (source != FROM_STORE)
        context->order.keep_bytes -= MIN(context->order.keep_bytes, part.size);
}

/* ---- Fetches ---- */

static void follow(slice_reader *self, collapsed_fetch *collapsed) {
    self->followed = collapsed;
    self->follower.wake = self->context->wake;
    collapsed_fetch_follow(collapsed, &self->follower);
    self->state = SLICE_FOLLOWING;
}

static collapsed_fetch *join(const slice_reader *self, bool may_lead, bool *is_new) {
    const slice_context *context = self->context;
    slice_name name = name_of(self);
    buffer key = {0};
    buffer_append(&key, slice_name_span(&name));
    if (self->failures >= FAILURES_ALONE)
        buffer_append_integer(&key, context->order.reply_id, 8);
    collapsed_fetch *collapsed =
        collapsed_fetch_join(context->object.per_worker->shared_cache->collapsed_fetches,
                             buffer_span(&key), may_lead ? &(fetch_basis){0} : NULL, is_new);
    buffer_free(&key);
    return collapsed;
}

/* What the slice lacks, or after a failure just what this reader does. */
static byte_range missing_part(const slice_reader *self) {
    uint64_t start = self->failures > 0 ? self->position : slice_start(self->position);
    byte_range rest = slice_clip((byte_range){start, self->context->object.manifest.size - start});
    if (!self->slice || self->failures > 0)
        return rest;
    byte_range pieces[STORE_ALTERNATES_MOST];
    for (size_t i = 0; i < self->slice->count; i++)
        pieces[i] = piece_range(&self->slice->alternates[i]);
    return slicing_gap(rest, pieces, self->slice->count);
}

static byte_range range_to_fetch(const slice_reader *self) {
    byte_range gap = missing_part(self);
    uint64_t end = range_end(gap);
    if (end % SLICE_SIZE != 0 || end >= self->range_end)
        return gap;
    uint64_t more = MIN(self->context->missed_bytes / FETCH_GROWTH_DIVISOR, FETCH_SIZE_MOST);
    more = slice_start(MIN(more, self->range_end - end + SLICE_SIZE - 1));
    gap.size += MIN(more, self->context->object.manifest.size - end);
    return gap;
}

/* A fetch may have ended between the look-up and the joining. */
static bool has_arrived_since(const slice_reader *self) {
    slice_name name = name_of(self);
    const store_entry *slice =
        store_peek(sliced_object_store(&self->context->object), slice_name_span(&name));
    bool is_there = piece_at(slice, self->position) != NULL;
    if (slice)
        store_entry_release(slice);
    return is_there;
}

static void follow_or_lead(slice_reader *self) {
    slice_context *context = self->context;
    bool is_new;
    collapsed_fetch *collapsed = join(self, context->may_fetch, &is_new);
    if ((is_new || !collapsed) && !self->skips_store && has_arrived_since(self)) {
        collapsed_fetch_end(collapsed, COLLAPSED_ABANDONED, 0);
        leave_source(self);
    } else if (!collapsed) {
        give_up(self);
    } else {
        if (is_new) {
            collapsed->references++; /* one for the fetch, one for this reader */
            slice_fetch_start(&context->object, &context->order, range_to_fetch(self), collapsed);
        }
        self->is_leader = is_new;
        follow(self, collapsed);
    }
}

static void take_shared(slice_reader *self) {
    slice_context *context = self->context;
    piece_notice notice = slice_fetch_notice(self->followed);
    if (notice.only_reply_id != 0 && notice.only_reply_id != context->order.reply_id) {
        try_elsewhere(self);
        return;
    }
    timer_stop(&self->wait_timer);
    context->has_private_bytes |= notice.only_reply_id != 0;
    context->follows_response = notice.has_next;
    if (self->is_leader)
        context->order.disagreeing = notice.disagreeing;
    read_piece(self, self->followed->response.object, notice.part,
               self->is_leader ? FROM_OWN_FETCH : FROM_SHARED_FETCH);
}

static void on_wait_timeout(loop_timer *timer) {
    task_defer(CONTAINER_OF(timer, slice_reader, wait_timer)->context->wake);
}

/* A request's own fetch has the origin's timeouts. */
static bool may_wait(slice_reader *self) {
    if (!self->is_leader && !self->is_timed)
        timer_set(&self->wait_timer,
                  MAX(self->context->object.lookup.options->share_wait_ms, WAIT_LEAST_MS));
    self->is_timed = true;
    return self->is_leader || timer_is_set(&self->wait_timer);
}

/* Returns false while it must wait. */
static bool await_fetch(slice_reader *self) {
    collapsed_fetch_state state = self->followed->state;
    if (state == COLLAPSED_WAITING && may_wait(self))
        return false;
    if (state == COLLAPSED_SHARED)
        take_shared(self);
    else if (state == COLLAPSED_DECLINED && self->is_leader)
        give_up(self);
    else
        try_elsewhere(self);
    return true;
}

/* ---- Seeking ---- */

static void find(slice_reader *self) {
    slice_name name = name_of(self);
    const store_entry *slice;
    store_result result =
        store_find(sliced_object_store(&self->context->object), slice_name_span(&name), &self->find,
                   self->context->wake, &slice);
    self->state = result == STORE_WAIT ? SLICE_FINDING : SLICE_SEEKING;
    if (result == STORE_WAIT)
        return;
    self->slice = result == STORE_FOUND ? slice : NULL;
    const store_alternate *piece = piece_at(self->slice, self->position);
    if (piece)
        read_piece(self, piece->object, piece_range(piece), FROM_STORE);
    else
        follow_or_lead(self);
}

static void seek(slice_reader *self) {
    bool is_new;
    collapsed_fetch *listed = self->context->follows_response ? join(self, false, &is_new) : NULL;
    self->context->follows_response = false;
    if (listed)
        follow(self, listed);
    else if (self->skips_store)
        follow_or_lead(self);
    else
        find(self);
}

void slice_reader_open(slice_reader *self, slice_context *context, byte_range rest) {
    *self = (slice_reader){.context = context,
                           .state = SLICE_SEEKING,
                           .position = rest.offset,
                           .end = range_end(slice_clip(rest)),
                           .range_end = range_end(rest)};
    timer_init(&self->wait_timer, context->wake->loop, on_wait_timeout);
    seek(self);
}

void slice_reader_close(slice_reader *self) {
    if (self->state != SLICE_CLOSED)
        leave_source(self);
    self->state = SLICE_CLOSED;
}

void slice_reader_prepare(slice_reader *self) {
    if (self->state == SLICE_FINDING)
        find(self);
    span bytes;
    if (self->state == SLICE_READING)
        (void)body_peek(&self->piece.body, &bytes); /* starts to read the disk */
}

/* ---- Reading ---- */

/* Returns false while it must wait. */
static bool find_source(slice_reader *self) {
    if (self->state == SLICE_FOLLOWING)
        return await_fetch(self);
    if (self->state == SLICE_FINDING)
        find(self);
    else
        seek(self);
    return self->state != SLICE_FINDING;
}

pull_status slice_reader_peek(slice_reader *self, span *bytes) {
    while (self->position < self->end && self->state != SLICE_FAILED) {
        if (self->state != SLICE_READING) {
            if (!find_source(self))
                return PULL_WAIT;
            continue;
        }
        pull_status status = body_peek(&self->piece.body, bytes);
        if (status == PULL_END) {
            self->failures = 0;
            leave_source(self);
        } else if (status == PULL_FAILED) {
            try_elsewhere(self);
        } else {
            return status;
        }
    }
    return self->state == SLICE_FAILED ? PULL_FAILED : PULL_END;
}

void slice_reader_consume(slice_reader *self, size_t size) {
    body_consume(&self->piece.body, size);
    self->position += size;
}
