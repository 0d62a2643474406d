/* Moves a fill's body into the store, for as long as that is wanted, and ends the fill. */
#include "base/telemetry/metrics.h"
#include "proxy/cache/fill_private.h"

#define TURN_BYTES_MOST (256 * KIB)

typedef enum fill_ending { ENDED_STORED, ENDED_NOT_KEPT, ENDED_CUT_SHORT } fill_ending;
static const char *const ending_names[] = {"stored", "not-kept", "cut-short"};

METRIC_COUNTER_BY(endings, METRICS_PROXY, "tlsfarm_cache_fills_total",
                  "Bodies that began to enter the store, by how that ended.", "result",
                  ending_names);

/* ---- Ending ---- */

void fill_end_collapsed_fetch(fill *self, collapsed_fetch_state state, unsigned origin_status) {
    collapsed_fetch_end(self->collapsed, state, origin_status);
    self->collapsed = NULL;
}

void fill_release_resources(fill *self) {
    fill_end_collapsed_fetch(self, COLLAPSED_ABANDONED, 0);
    if (self->writer)
        store_writer_abort(self->writer);
    self->writer = NULL;
    if (self->selected.entry)
        store_entry_release(self->selected.entry);
    self->selected.entry = NULL;
    if (list_is_linked(&self->link))
        self->per_worker->background_count--;
    list_remove(&self->link);
    self->origin->body.reader = NULL;
    task_cancel(&self->task);
    timer_stop(&self->demand_timer);
}

void fill_finish(fill *self) {
    /* A body that found no room and was given up early would find none the next time either. */
    if (self->purpose == TO_FETCH_WHOLE) {
        uint64_t size = self->result.response.size;
        fetch_debt_set(cache_of(self)->fetch_debts, self->debt_hash,
                       size == STORE_SIZE_UNKNOWN ? self->written : size);
    }
    fill_release_resources(self);
    reply_close(self->origin);
    request_free(self->lookup.req);
}

void fill_enter_background(fill *self) {
    if (!list_is_linked(&self->link)) {
        list_push_back(&self->per_worker->background, &self->link);
        self->per_worker->background_count++;
    }
}

bool fill_withdraw_background(cache_worker *per_worker) {
    bool is_needed = false;
    LIST_EACH (link, &per_worker->background) {
        collapsed_fetch *collapsed = CONTAINER_OF(link, fill, link)->collapsed;
        if (collapsed) {
            collapsed_fetch_withdraw(collapsed);
            is_needed |= collapsed->references > 1;
        }
    }
    return is_needed;
}

void fill_end_background(cache_worker *per_worker) {
    for (list *link; (link = list_pop_front(&per_worker->background));)
        fill_finish(CONTAINER_OF(link, fill, link));
}

/* ---- The body ---- */

arrived_response fill_arrived(fill *self) {
    return (arrived_response){&self->lookup, self->hash,    self->basis,
                              self->packed,  &self->stored, self->requested_ms};
}

bool fill_is_outdated(fill *self) {
    arrived_response response = fill_arrived(self);
    return commit_is_outdated(cache_of(self), &response);
}

static void commit(fill *self) {
    arrived_response response = fill_arrived(self);
    bool is_kept = commit_response(cache_of(self), &response, self->writer);
    self->writer = NULL;
    metric_add_at(&endings, is_kept ? ENDED_STORED : ENDED_NOT_KEPT, 1);
    fill_finish(self);
}

bool fill_has_audience(const fill *self) {
    return self->writer ? store_writer_has_readers(self->writer)
                        : self->collapsed && self->collapsed->references > 1;
}

/* Fails if a request on another worker has just begun to read. One that has joined but not begun
 * will find the body gone, and fetch its own. */
static bool end_if_unread(fill *self) {
    if (self->writer) {
        if (!store_writer_abort_if_unread(self->writer))
            return false;
        self->writer = NULL;
        metric_add_at(&endings, ENDED_NOT_KEPT, 1);
    }
    fill_finish(self);
    return true;
}

void fill_check_demand(loop_timer *timer) {
    fill *self = CONTAINER_OF(timer, fill, demand_timer);
    if (fill_demand_check(&self->demand, fill_has_audience(self), self->written) ||
        !end_if_unread(self))
        timer_set(timer, FILL_DEMAND_CHECK_MS);
}

void fill_pump(fill *self) {
    body *source = &self->origin->body;
    for (uint64_t until = self->written + TURN_BYTES_MOST; self->written < until;) {
        span bytes;
        pull_status status = body_peek(source, &bytes);
        if (status == PULL_END) {
            commit(self);
            return;
        }
        if (status == PULL_FAILED) {
            metric_add_at(&endings, ENDED_CUT_SHORT, 1);
            fill_finish(self);
            return;
        }
        if ((store_writer_is_unwanted(self->writer) && end_if_unread(self)) || status == PULL_WAIT)
            return;
        size_t taken = store_writer_write(self->writer, bytes);
        if (taken > 0)
            body_consume(source, taken);
        self->written += taken;
        if (self->collapsed)
            self->collapsed->written = self->written;
        if (taken < bytes.size)
            return;
    }
    task_defer(&self->task);
}
