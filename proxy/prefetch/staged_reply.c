#include "proxy/prefetch/staged_reply.h"

#include "base/core/memory.h"
#include "proxy/prefetch/counters.h"
#include "proxy/prefetch/match.h"

#include <pthread.h>

/* Enough that a large body does not wake both workers for every TLS record. */
#define TAKEN_WINDOW_BYTES (128 * KIB)

struct staged_reply {
    purge_stamp stamp;
    pthread_mutex_t lock;           /* over all the rest */
    loop_task *producer, *consumer; /* NULL for a side that is not there */
    uint64_t deadline_ms;
    bool has_head, is_whole, is_taken, is_expired;
    size_t window_bytes;
    buffer bytes;
    memory_arena arena;
    match_variant fetched;
    http_head head;
    http_fields trailers;
};

static void lock(staged_reply *self) {
    pthread_mutex_lock(&self->lock);
}

/* Posts `other` before unlocking, since its side cannot leave and free the task while the lock is
 * held. Frees the reply once both sides have left. */
static void unlock_and_wake(staged_reply *self, loop_task *other) {
    if (other)
        task_post(other);
    bool is_abandoned = !self->producer && !self->consumer;
    pthread_mutex_unlock(&self->lock);
    if (is_abandoned) {
        pthread_mutex_destroy(&self->lock);
        buffer_free(&self->bytes);
        arena_free(&self->arena);
        free(self);
    }
}

static void unlock(staged_reply *self) {
    pthread_mutex_unlock(&self->lock);
}

static staged_reply_state state_of(const staged_reply *self) {
    if (self->consumer)
        return self->is_taken ? STAGED_REPLY_TAKEN : STAGED_REPLY_JOINED;
    return self->is_taken || self->is_expired ? STAGED_REPLY_OVER : STAGED_REPLY_OFFERED;
}

static bool fits(const staged_reply *self, request *req) {
    if (match_reply_fits(&self->head, &self->fetched, req))
        return true;
    prefetch_count_mismatch();
    return false;
}

staged_reply *staged_reply_create(loop_task *producer, size_t stage_bytes, uint64_t deadline_ms,
                                  purge_stamp stamp) {
    staged_reply *self = NEW(staged_reply);
    pthread_mutex_init(&self->lock, NULL);
    self->stamp = stamp;
    self->producer = producer;
    self->deadline_ms = deadline_ms;
    self->window_bytes = stage_bytes;
    return self;
}

staged_reply_state staged_reply_state_of(staged_reply *self) {
    lock(self);
    staged_reply_state state = state_of(self);
    unlock(self);
    return state;
}

void staged_reply_put_head(staged_reply *self, const request *fetched, const http_head *head) {
    lock(self);
    self->fetched.fields = http_fields_copy(&fetched->head.fields, &self->arena);
    self->fetched.session_handle = arena_copy(&self->arena, fetched->client.session_handle);
    self->fetched.partition = arena_copy(&self->arena, fetched->partition);
    self->head = http_head_copy(head, &self->arena);
    self->has_head = true;
    unlock_and_wake(self, self->consumer);
}

size_t staged_reply_put_bytes(staged_reply *self, span bytes) {
    lock(self);
    bytes = span_first(bytes, self->window_bytes - buffer_size(&self->bytes));
    buffer_append(&self->bytes, bytes);
    unlock_and_wake(self, bytes.size > 0 ? self->consumer : NULL);
    return bytes.size;
}

void staged_reply_put_end(staged_reply *self, const http_fields *trailers) {
    lock(self);
    if (trailers)
        self->trailers = http_fields_copy(trailers, &self->arena);
    self->is_whole = true;
    unlock_and_wake(self, self->consumer);
}

bool staged_reply_close(staged_reply *self) {
    lock(self);
    bool is_taken = self->is_taken;
    self->producer = NULL;
    unlock_and_wake(self, self->consumer);
    return is_taken;
}

void staged_reply_expire(staged_reply *self) {
    lock(self);
    self->is_expired = true;
    unlock_and_wake(self, self->producer);
}

bool staged_reply_join(staged_reply *self, loop_task *consumer, request *req, uint64_t now_ms) {
    lock(self);
    bool joins = state_of(self) == STAGED_REPLY_OFFERED && now_ms < self->deadline_ms &&
                 (!self->has_head || fits(self, req));
    if (joins)
        self->consumer = consumer;
    unlock(self);
    return joins;
}

pull_status staged_reply_take_head(staged_reply *self, request *req, http_head *head) {
    lock(self);
    pull_status status = PULL_FAILED;
    if (self->producer && !self->has_head) {
        status = PULL_WAIT;
    } else if (self->producer && fits(self, req)) {
        status = PULL_READY;
        *head = http_head_copy(&self->head, &req->arena);
        self->is_taken = true;
        self->window_bytes = MAX(self->window_bytes, TAKEN_WINDOW_BYTES);
    }
    unlock_and_wake(self, self->is_taken ? self->producer : NULL);
    return status;
}

purge_stamp staged_reply_stamp(const staged_reply *self) {
    return self->stamp;
}

pull_status staged_reply_take_bytes(staged_reply *self, buffer *into,
                                    const http_fields **trailers) {
    lock(self);
    pull_status status = self->producer ? PULL_WAIT : PULL_FAILED;
    if (buffer_size(&self->bytes) > 0) {
        buffer empty = *into;
        *into = self->bytes;
        self->bytes = empty;
        status = PULL_READY;
    } else if (self->is_whole) {
        *trailers = self->trailers.count > 0 ? &self->trailers : NULL;
        status = PULL_END;
    }
    unlock_and_wake(self, status == PULL_READY ? self->producer : NULL);
    return status;
}

void staged_reply_leave(staged_reply *self) {
    lock(self);
    self->consumer = NULL;
    unlock_and_wake(self, self->producer);
}
