#include "proxy/prefetch/handover.h"

#include "base/core/memory.h"
#include "proxy/prefetch/counters.h"
#include "proxy/prefetch/match.h"

#include <pthread.h>

/* Enough that a large body does not wake both workers for every TLS record. */
#define TAKEN_WINDOW_BYTES (128 * KIB)

struct handover {
    purge_stamp stamp;
    pthread_mutex_t lock;     /* over all the rest */
    loop_task *giver, *taker; /* NULL for a side that is not there */
    uint64_t deadline_ms;
    bool has_head, is_whole, is_taken, is_expired;
    size_t window_bytes;
    buffer bytes;
    memory_arena arena;
    match_variant fetched;
    http_head head;
    http_fields trailers;
};

static void lock(handover *self) {
    pthread_mutex_lock(&self->lock);
}

/* Posts `other` under the lock, which is what keeps that task alive. */
static void unlock_and_wake(handover *self, loop_task *other) {
    if (other)
        task_post(other);
    bool is_abandoned = !self->giver && !self->taker;
    pthread_mutex_unlock(&self->lock);
    if (is_abandoned) {
        pthread_mutex_destroy(&self->lock);
        buffer_free(&self->bytes);
        arena_free(&self->arena);
        free(self);
    }
}

static void unlock(handover *self) {
    pthread_mutex_unlock(&self->lock);
}

static handover_state state_of(const handover *self) {
    if (self->taker)
        return self->is_taken ? HANDOVER_TAKEN : HANDOVER_JOINED;
    return self->is_taken || self->is_expired ? HANDOVER_OVER : HANDOVER_OFFERED;
}

static bool fits(const handover *self, request *req) {
    if (match_reply_fits(&self->head, &self->fetched, req))
        return true;
    prefetch_count_mismatch();
    return false;
}

handover *handover_create(loop_task *giver, const request *fetched, size_t stage_bytes,
                          uint64_t deadline_ms, purge_stamp stamp) {
    handover *self = NEW(handover);
    pthread_mutex_init(&self->lock, NULL);
    self->stamp = stamp;
    self->giver = giver;
    self->deadline_ms = deadline_ms;
    self->window_bytes = stage_bytes;
    self->fetched.fields = http_fields_copy(&fetched->head.fields, &self->arena);
    self->fetched.session_handle = arena_copy(&self->arena, fetched->client.session_handle);
    return self;
}

handover_state handover_state_of(handover *self) {
    lock(self);
    handover_state state = state_of(self);
    unlock(self);
    return state;
}

void handover_put_head(handover *self, const http_head *head) {
    lock(self);
    self->head = http_head_copy(head, &self->arena);
    self->has_head = true;
    unlock_and_wake(self, self->taker);
}

size_t handover_put_bytes(handover *self, span bytes) {
    lock(self);
    bytes = span_first(bytes, self->window_bytes - buffer_size(&self->bytes));
    buffer_append(&self->bytes, bytes);
    unlock_and_wake(self, bytes.size > 0 ? self->taker : NULL);
    return bytes.size;
}

void handover_put_end(handover *self, const http_fields *trailers) {
    lock(self);
    if (trailers)
        self->trailers = http_fields_copy(trailers, &self->arena);
    self->is_whole = true;
    unlock_and_wake(self, self->taker);
}

bool handover_close(handover *self) {
    lock(self);
    bool is_taken = self->is_taken;
    self->giver = NULL;
    unlock_and_wake(self, self->taker);
    return is_taken;
}

void handover_expire(handover *self) {
    lock(self);
    self->is_expired = true;
    unlock_and_wake(self, self->giver);
}

bool handover_join(handover *self, loop_task *taker, request *req, uint64_t now_ms) {
    lock(self);
    bool joins = state_of(self) == HANDOVER_OFFERED && now_ms < self->deadline_ms &&
                 (!self->has_head || fits(self, req));
    if (joins)
        self->taker = taker;
    unlock(self);
    return joins;
}

pull_status handover_take_head(handover *self, request *req, http_head *head) {
    lock(self);
    pull_status status = PULL_FAILED;
    if (self->giver && !self->has_head) {
        status = PULL_WAIT;
    } else if (self->giver && fits(self, req)) {
        status = PULL_READY;
        *head = http_head_copy(&self->head, &req->arena);
        self->is_taken = true;
        self->window_bytes = MAX(self->window_bytes, TAKEN_WINDOW_BYTES);
    }
    unlock_and_wake(self, self->is_taken ? self->giver : NULL);
    return status;
}

purge_stamp handover_stamp(const handover *self) {
    return self->stamp;
}

pull_status handover_take_bytes(handover *self, buffer *into, const http_fields **trailers) {
    lock(self);
    pull_status status = self->giver ? PULL_WAIT : PULL_FAILED;
    if (buffer_size(&self->bytes) > 0) {
        buffer empty = *into;
        *into = self->bytes;
        self->bytes = empty;
        status = PULL_READY;
    } else if (self->is_whole) {
        *trailers = self->trailers.count > 0 ? &self->trailers : NULL;
        status = PULL_END;
    }
    unlock_and_wake(self, status == PULL_READY ? self->giver : NULL);
    return status;
}

void handover_leave(handover *self) {
    lock(self);
    self->taker = NULL;
    unlock_and_wake(self, self->giver);
}
