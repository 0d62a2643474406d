#include "proxy/server/certificate_recheck.h"

#include "base/core/clock.h"
#include "base/telemetry/log.h"
#include "proxy/pipeline/pipeline.h"
#include "proxy/server/client.h"
#include "proxy/server/exchange.h"
#include "proxy/worker.h"

enum { BATCH_US = 1000, PAUSE_MS = 2 };

static void review_one(const exchange *running) {
    client *from = running->from;
    if (pipeline_still_admits(running->req, from))
        return;
    log_limited(LOG_INFO, "closing %s: its site's client_ca or CRLs no longer admit it",
                from->peer_text.text);
    client_end(from, ENDING_RESET);
}

static void review_batch(loop_timer *next_batch) {
    review *self = CONTAINER_OF(next_batch, review, next_batch);
    uint64_t until_us = clock_monotonic_us() + BATCH_US;
    for (list *link; (link = list_pop_front(&self->waiting));) {
        list_push_back(&self->passed, link);
        review_one(CONTAINER_OF(link, exchange, in_review));
        if (clock_monotonic_us() >= until_us) {
            timer_set(next_batch, PAUSE_MS);
            return;
        }
    }
}

void review_init(review *self, event_loop *loop) {
    list_init(&self->passed);
    list_init(&self->waiting);
    timer_init(&self->next_batch, loop, review_batch);
}

void review_add(review *self, exchange *started) {
    const request *req = started->req;
    /* Its head may have been arriving while the settings changed. */
    bool is_outdated = req->generation != req->worker->current;
    list_push_back(is_outdated ? &self->waiting : &self->passed, &started->in_review);
    if (is_outdated && !timer_is_set(&self->next_batch))
        timer_set(&self->next_batch, 0);
}

void review_begin(review *self) {
    list_move_all(&self->waiting, &self->passed);
    timer_set(&self->next_batch, 0);
}
