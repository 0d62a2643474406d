#include "proxy/origin/body_replay.h"

/* A large one has room for the largest message that gRPC servers accept by default. */
enum { USUAL_BYTES = 64 * 1024, LARGE_BYTES = 4 * 1024 * 1024 + USUAL_BYTES, MOST_LARGE = 8 };

static size_t replay_room(body_replay *self) {
    size_t size = buffer_size(&self->kept);
    if (size == USUAL_BYTES && !self->is_large && *self->large_count < MOST_LARGE) {
        self->is_large = true;
        ++*self->large_count;
    }
    return (self->is_large ? LARGE_BYTES : USUAL_BYTES) - size;
}

static bool is_replaying(const body_replay *self) {
    return self->offset < buffer_size(&self->kept);
}

static pull_status replay_peek(body *outer, span *bytes) {
    body_replay *self = CONTAINER_OF(outer, body_replay, body);
    if (is_replaying(self)) {
        *bytes = span_after(buffer_span(&self->kept), self->offset);
        return PULL_READY;
    }
    pull_status status = body_peek(self->source, bytes);
    if (status != PULL_READY || self->is_released)
        return status;
    *bytes = self->offered = span_first(*bytes, replay_room(self));
    if (bytes->size > 0)
        return PULL_READY;
    if (!self->is_full)
        body_wake(outer);
    self->is_full = true;
    return PULL_WAIT;
}

static void replay_consume(body *outer, size_t size) {
    body_replay *self = CONTAINER_OF(outer, body_replay, body);
    if (is_replaying(self)) {
        self->offset += size;
        if (self->is_released && !is_replaying(self))
            body_replay_free(self);
        return;
    }
    if (!self->is_released) {
        buffer_append(&self->kept, span_first(self->offered, size));
        self->offset += size;
    }
    body_consume(self->source, size);
}

void body_replay_init(body_replay *replay, body *source, size_t *large_count) {
    static const body_methods methods = {replay_peek, replay_consume};
    *replay = (body_replay){.body.methods = &methods, .source = source};
    replay->large_count = large_count;
}

void body_replay_rewind(body_replay *replay, loop_task *reader) {
    ASSERT(!replay->is_released);
    replay->offset = 0;
    replay->is_full = false;
    replay->body.reader = replay->source->reader = reader;
}

void body_replay_release(body_replay *replay) {
    if (replay->is_full)
        body_wake(&replay->body);
    replay->is_full = false;
    replay->is_released = true;
    if (!is_replaying(replay))
        body_replay_free(replay);
}

void body_replay_free(body_replay *replay) {
    if (replay->is_large)
        --*replay->large_count;
    replay->is_large = false;
    replay->offset = 0;
    buffer_free(&replay->kept);
}
