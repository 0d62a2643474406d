#include "proxy/cache/slice_fetch.h"

#include "base/telemetry/metrics.h"
#include "proxy/cache/fill_demand.h"
#include "proxy/cache/peer_fetch.h"
#include "proxy/origin/fetch.h"

#define TURN_BYTES_MOST (256 * KIB)

/* While a worker runs more fetches than this, it finishes no piece that nobody reads. */
#define UNHURRIED_MOST 64

typedef enum slice_answer {
    ANSWER_PART,
    ANSWER_WHOLE,
    ANSWER_OTHER_VERSION,
    ANSWER_FAILED,
} slice_answer;

static const char *const answer_names[] = {"part", "whole", "other-version", "failed"};
METRIC_COUNTER_BY(answers, METRICS_PROXY, "tlsfarm_cache_slice_fetches_total",
                  "Requests for missing slices, by what the origin sent.", "result", answer_names);

/* Lies in the arena of its clone, `object.lookup.req`. */
struct slice_fetch {
    sliced_object object;
    slice_order order;
    loop_task task;
    list link; /* in the worker's slice fetches */
    loop_timer demand_timer;
    fill_demand demand;

    http_reply *origin;
    bool has_head, ignores_ranges, has_met_other_version;
    bool asks_peer;              /* only the first request does */
    storability_verdict verdict; /* whatever the request's `no-store` says */
    uint64_t position, end;      /* of the origin's body, as places in the object */
    uint64_t unasked_end;

    /* Any of these may be NULL. The finished piece is held to see whether it still has readers. */
    collapsed_fetch *finished, *current, *next;
    uint64_t piece_offset; /* of `current` */

    /* Once the current piece has begun. */
    byte_range piece;
    store_writer *writer;
    store_reader anchor; /* stays at its start, so that a piece that is not kept loses no bytes */
    uint64_t began_ms;
};

static const cache *cache_of(const slice_fetch *self) {
    return self->object.per_worker->shared_cache;
}

static request *clone_of(const slice_fetch *self) {
    return self->object.lookup.req;
}

/* Frees the fetch. */
static void finish(slice_fetch *self, collapsed_fetch_state state) {
    if (self->writer)
        store_writer_abort(self->writer);
    store_reader_close(&self->anchor);
    collapsed_fetch_end(self->finished, state, 0);
    collapsed_fetch_end(self->current, state, 0);
    collapsed_fetch_end(self->next, state, 0);
    list_remove(&self->link);
    self->object.per_worker->slice_fetch_count--;
    task_cancel(&self->task);
    timer_stop(&self->demand_timer);
    reply_close(self->origin);
    request_free(clone_of(self));
}

void slice_fetch_end_all(cache_worker *per_worker) {
    for (list *link; (link = list_pop_front(&per_worker->slice_fetches));)
        finish(CONTAINER_OF(link, slice_fetch, link), COLLAPSED_ABANDONED);
}

/* ---- Pieces ---- */

piece_notice slice_fetch_notice(const collapsed_fetch *piece) {
    piece_notice notice;
    memcpy(&notice, piece->response.metadata.data, sizeof notice);
    return notice;
}

byte_range slice_fetch_arriving(const sliced_object *object, uint64_t offset) {
    slice_name name = slice_name_at(&object->manifest.id, offset);
    bool is_new;
    collapsed_fetch *piece = collapsed_fetch_join(
        object->per_worker->shared_cache->collapsed_fetches, slice_name_span(&name), NULL, &is_new);
    piece_notice notice = {0};
    if (piece && piece->state == COLLAPSED_SHARED)
        notice = slice_fetch_notice(piece);
    collapsed_fetch_release(piece);
    return notice.only_reply_id == 0 ? notice.part : (byte_range){0};
}

static byte_range piece_from(const slice_fetch *self, uint64_t offset) {
    return slice_clip((byte_range){offset, self->end - offset});
}

static bool is_in_memory(const slice_fetch *self, span name, byte_range part) {
    const store_entry *slice = store_peek(cache_of(self)->storage, name);
    if (!slice)
        return false;
    const store_alternate *piece = piece_at(slice, part.offset);
    bool is_there = piece && range_contains(piece_range(piece), part);
    store_entry_release(slice);
    return is_there;
}

/* Lists the piece that begins at `offset`. NULL if the response should end there, because the piece
 * can be had otherwise. Where the origin ignores ranges, going on is cheaper than starting over. */
static collapsed_fetch *claim(slice_fetch *self, uint64_t offset) {
    if (offset >= self->end)
        return NULL;
    slice_name name = slice_name_at(&self->object.manifest.id, offset);
    if (!self->ignores_ranges &&
        is_in_memory(self, slice_name_span(&name), piece_from(self, offset)))
        return NULL;
    bool is_new;
    collapsed_fetch *collapsed = collapsed_fetch_join(
        cache_of(self)->collapsed_fetches, slice_name_span(&name), &(fetch_basis){0}, &is_new);
    if (!is_new) {
        collapsed_fetch_release(collapsed);
        return NULL;
    }
    collapsed->leader = &self->task;
    return collapsed;
}

static bool is_followed(const collapsed_fetch *collapsed) {
    return collapsed && collapsed->references > 1;
}

static bool is_worth_keeping(slice_fetch *self) {
    return self->verdict == STORABLE && !self->object.lookup.traits.no_store &&
           (self->order.keep_bytes >= self->piece.size ||
            *sliced_object_reply_count(&self->object) > 1) &&
           sliced_object_is_current(&self->object, &self->task);
}

static void begin_piece(slice_fetch *self) {
    store *storage = cache_of(self)->storage;
    self->piece = piece_from(self, self->piece_offset);
    slice_name name = slice_name_at(&self->object.manifest.id, self->piece.offset);
    if (is_worth_keeping(self))
        self->writer =
            store_writer_open(storage, slice_name_span(&name), self->piece.size, &self->task);
    if (!self->writer)
        self->writer = store_writer_open_passing(storage, self->piece.size, &self->task);
    self->order.keep_bytes -= MIN(self->order.keep_bytes, self->piece.size);
    store_object *bytes = store_writer_object(self->writer);
    bool is_open = store_reader_open(&self->anchor, bytes, self->task.loop, 0, self->piece.size);
    ASSERT(is_open);

    self->next = claim(self, range_end(self->piece));
    piece_notice notice = {.part = self->piece,
                           .has_next = self->next != NULL,
                           .only_reply_id = self->verdict == STORABLE ? 0 : self->order.reply_id,
                           .disagreeing = self->order.disagreeing};
    collapsed_fetch_share(
        self->current, 0,
        &(store_alternate){span_make(&notice, sizeof notice), bytes, self->piece.size});
}

static bool adds_bytes(const store_alternate *old, void *newest) {
    return !range_contains(*(const byte_range *)newest, piece_range(old));
}

static void commit_piece(slice_fetch *self) {
    const sliced_object *object = &self->object;
    buffer metadata = {0};
    piece_metadata_write(&metadata, &(piece_metadata){self->piece.offset, object->lookup.name,
                                                      object->stored.tags, object->stored.stamp});
    store_version version = {.metadata = buffer_span(&metadata),
                             .fetch_ms = loop_now_ms(self->task.loop) - self->began_ms,
                             .keep = adds_bytes,
                             .context = &self->piece};
    bool is_purged = purger_judge_stored(cache_of(self)->purges, &object->lookup,
                                         &object->stored) == PURGE_MATCHED;
    store_writer_commit(self->writer, is_purged ? NULL : &version);
    buffer_free(&metadata);
    self->writer = NULL;
    store_reader_close(&self->anchor);

    collapsed_fetch_withdraw(self->current);
    collapsed_fetch_end(self->finished, COLLAPSED_ABANDONED, 0);
    self->finished = self->current;
    self->current = self->next;
    self->next = NULL;
    self->piece_offset = range_end(self->piece);
    self->demand = (fill_demand){0};
}

/* Takes what it can of `bytes`: drops those before the piece, and writes those in it. */
static size_t take_bytes(slice_fetch *self, span bytes) {
    if (self->position < self->piece.offset)
        return MIN(bytes.size, self->piece.offset - self->position);
    if (self->position == self->piece.offset)
        self->demand = fill_demand_of_body(self->piece.size, true, true);
    return store_writer_write(self->writer,
                              span_first(bytes, range_end(self->piece) - self->position));
}

/* PULL_END once the piece is whole. The last piece is whole only if the body ends with it. */
static pull_status pump(slice_fetch *self) {
    body *source = &self->origin->body;
    span bytes;
    for (uint64_t until = self->position + TURN_BYTES_MOST;
         self->position < range_end(self->piece);) {
        if (self->position >= until) {
            task_defer(&self->task);
            return PULL_WAIT;
        }
        pull_status status = body_peek(source, &bytes);
        if (status != PULL_READY)
            return status == PULL_WAIT ? PULL_WAIT : PULL_FAILED;
        size_t taken = take_bytes(self, bytes);
        if (taken == 0)
            return PULL_WAIT;
        body_consume(source, taken);
        self->position += taken;
    }
    pull_status status = self->position < self->end ? PULL_END : body_peek(source, &bytes);
    return status == PULL_READY ? PULL_FAILED : status;
}

static bool is_wanted(const slice_fetch *self) {
    return is_followed(self->current) || self->piece_offset < self->unasked_end;
}

/* May free the fetch. */
static void move_pieces(slice_fetch *self) {
    while (self->current) {
        if (!self->writer && !is_wanted(self))
            return;
        if (!self->writer)
            begin_piece(self);
        pull_status status = pump(self);
        if (status == PULL_WAIT)
            return;
        if (status == PULL_FAILED)
            break;
        commit_piece(self);
    }
    finish(self, COLLAPSED_ABANDONED);
}

/* ---- The head ---- */

static void send_request(slice_fetch *self) {
    cache_worker *per_worker = self->object.per_worker;
    const cache_lookup *lookup = &self->object.lookup;
    self->origin = self->asks_peer
                       ? peer_fetch(per_worker, lookup, false)
                       : origin_fetch_avoiding(per_worker->origins, lookup->options->upstream,
                                               clone_of(self), &self->order.disagreeing);
    self->origin->body.reader = &self->task;
    task_defer(&self->task);
}

static slice_answer judge_answer(const slice_fetch *self, const http_head *head,
                                 response_extent *extent) {
    if (head->status >= 400 && head->status != 404 && head->status != 410 && head->status != 416)
        return ANSWER_FAILED;
    uint64_t size = self->object.manifest.size;
    if (head->status == 200 && head->content_length == HTTP_LENGTH_UNKNOWN)
        *extent = (response_extent){{0, size}, size};
    else if (!slicing_extent(head, extent))
        return head->status == 206 ? ANSWER_FAILED : ANSWER_OTHER_VERSION;
    if (extent->total != size || !slicing_is_same_version(&self->object.fields, &head->fields))
        return ANSWER_OTHER_VERSION;

    /* Some origins send a part under a 200. With no length, only this field would show it. */
    span range = http_fields_get(&head->fields, HTTP_CONTENT_RANGE);
    if (head->status == 200)
        return !range.data || range_is_whole(range, size) ? ANSWER_WHOLE : ANSWER_FAILED;
    return range_has(extent->part, self->piece_offset) ? ANSWER_PART : ANSWER_FAILED;
}

/* As for a whole response, a request with credentials or `no-store` changes nothing stored. */
static void drop_manifest(const slice_fetch *self) {
    if (!self->object.lookup.traits.has_credentials && !self->object.lookup.traits.no_store)
        sliced_object_drop(&self->object);
}

static void accept_answer(slice_fetch *self, const http_head *head, byte_range part) {
    const cache_lookup *lookup = &self->object.lookup;
    http_head whole = range_head_of_whole(&clone_of(self)->arena, head);
    storability_request traits = cache_lookup_traits(lookup);
    traits.no_store = false; /* that refusal would hide those that forbid sharing */
    directives control = directives_of_response(&head->fields);
    self->verdict = storability_judge(&traits, &whole, &control, lookup->options);
    if (self->verdict == REFUSED_NO_STORE || self->verdict == REFUSED_PRIVATE)
        drop_manifest(self);
    self->has_head = true;
    self->ignores_ranges = slicing_origin_ignores_ranges(head, true);
    self->position = part.offset;
    self->end = range_end(part);
}

/* The servers of a pool may differ, for a moment or for good. False if there is no room to note
 * this one. With no other server left, the new request fails at once. */
static bool ask_another_server(slice_fetch *self) {
    pool_history *disagreeing = &self->order.disagreeing;
    self->has_met_other_version = true;
    if (disagreeing->count + 1 >= POOL_MOST_TRIES)
        return false;
    disagreeing->tried[disagreeing->count++] = origin_fetch_server(self->origin);
    reply_close(self->origin);
    send_request(self);
    return true;
}

/* May free the fetch. */
static void take_head(slice_fetch *self, const http_head *head) {
    response_extent extent;
    slice_answer answer = judge_answer(self, head, &extent);
    if (answer == ANSWER_OTHER_VERSION && self->asks_peer) { /* the peer's may be the older */
        self->asks_peer = false;
        reply_close(self->origin);
        send_request(self);
        return;
    }
    if (!(self->origin->is_local && self->has_met_other_version))
        metric_add_at(&answers, answer, 1);
    if (answer == ANSWER_PART || answer == ANSWER_WHOLE) {
        accept_answer(self, head, extent.part);
        move_pieces(self);
    } else if (answer != ANSWER_OTHER_VERSION || !ask_another_server(self)) {
        if (self->has_met_other_version)
            drop_manifest(self);
        finish(self, self->has_met_other_version ? COLLAPSED_DECLINED : COLLAPSED_ABANDONED);
    }
}

/* ---- Running ---- */

static bool has_audience(const slice_fetch *self) {
    return is_followed(self->finished) || is_followed(self->current) || is_followed(self->next);
}

static void run(loop_task *task) {
    slice_fetch *self = CONTAINER_OF(task, slice_fetch, task);
    bool is_idle = self->has_head && !self->writer && !is_wanted(self);
    bool is_hurried = self->object.per_worker->slice_fetch_count > UNHURRIED_MOST;
    if ((is_idle || is_hurried) && !has_audience(self)) {
        finish(self, COLLAPSED_ABANDONED);
    } else if (self->has_head) {
        move_pieces(self);
    } else {
        for (http_head *head; reply_head(self->origin, &head) == PULL_READY;) {
            if (!reply_head_is_interim(head)) {
                take_head(self, head);
                return;
            }
        }
    }
}

static void check_demand(loop_timer *timer) {
    slice_fetch *self = CONTAINER_OF(timer, slice_fetch, demand_timer);
    if (fill_demand_check(&self->demand, has_audience(self), self->position))
        timer_set(timer, FILL_DEMAND_CHECK_MS);
    else
        finish(self, COLLAPSED_ABANDONED);
}

/* `object` lies in the arena of the fetch's own clone. */
static slice_fetch *create(const sliced_object *object, uint64_t first_offset) {
    cache_worker *per_worker = object->per_worker;
    slice_fetch *self = ARENA_NEW(&object->lookup.req->arena, slice_fetch);
    self->object = *object;
    self->piece_offset = first_offset;
    self->began_ms = loop_now_ms(per_worker->loop);
    task_init(&self->task, per_worker->loop, run);
    timer_init(&self->demand_timer, per_worker->loop, check_demand);
    return self;
}

static void enter_worker(slice_fetch *self) {
    list_push_back(&self->object.per_worker->slice_fetches, &self->link);
    self->object.per_worker->slice_fetch_count++;
    timer_set(&self->demand_timer, FILL_DEMAND_CHECK_MS);
}

/* An origin may compress for some clients and send no Vary, as nginx does unless `gzip_vary` is on.
 * Every client then gets the stored coding, so the missing bytes must come in that coding too. */
static void ask_for_stored_coding(const sliced_object *object, request *clone) {
    span name = http_name_text(HTTP_ACCEPT_ENCODING);
    span coding = http_fields_get(&object->fields, HTTP_CONTENT_ENCODING);
    if (http_fields_have_token(&object->fields, HTTP_VARY, name) ||
        (coding.size == 0 && !http_fields_find(&clone->head.fields, HTTP_ACCEPT_ENCODING)))
        return;
    http_fields_set(&clone->head.fields, &clone->arena, HTTP_ACCEPT_ENCODING,
                    coding.size > 0 ? coding : SPAN("identity"));
}

void slice_fetch_start(const sliced_object *object, const slice_order *order, byte_range wanted,
                       collapsed_fetch *first) {
    request *clone = request_clone(object->lookup.req);
    cache_lookup lookup = cache_lookup_for_clone(&object->lookup, clone);
    cache_lookup_make_plain(clone);
    http_fields_add(&clone->head.fields, &clone->arena, HTTP_RANGE,
                    range_request(&clone->arena, wanted, object->manifest.size));
    sliced_object copy = sliced_object_of(object->per_worker, &lookup, object->packed);
    ask_for_stored_coding(&copy, clone);
    slice_fetch *self = create(&copy, wanted.offset);
    self->order = *order;
    self->unasked_end = wanted.offset + 1;
    self->asks_peer = object->per_worker->peers && order->disagreeing.count == 0;
    self->current = first;
    first->leader = &self->task;
    enter_worker(self);
    send_request(self);
}

slice_fetch *slice_fetch_adopt(const sliced_object *object, const adopted_response *response) {
    slice_fetch *self = create(object, response->first_wanted);
    self->order.keep_bytes = store_largest_body(sliced_object_store(object));
    self->origin = response->origin;
    self->has_head = true;
    self->ignores_ranges = slicing_origin_ignores_ranges(response->head, object->lookup.has_range);
    self->position = response->part.offset;
    self->end = range_end(response->part);
    self->unasked_end = response->unasked_end;
    self->current = claim(self, self->piece_offset);
    return self;
}

void slice_fetch_resume(slice_fetch *self) {
    enter_worker(self);
    self->origin->body.reader = &self->task;
    task_defer(&self->task);
}
