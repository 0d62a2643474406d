#include "proxy/cache/sliced_body.h"

#include "base/core/random.h"
#include "proxy/cache/slice_reader.h"

#define SURVEY_BYTES_MOST (8 * MIB)
#define READ_AHEAD_AFTER (64 * KIB) /* of a slice */

/* Looks up a reply's slices in turn, without reading them. */
typedef struct slice_survey {
    segments rest;
    uint64_t done_bytes; /* of the first of those */
    uint64_t left_bytes; /* that it may still look at */
    store_lookup find;
    bool is_finding, has_found_gap;
} slice_survey;

struct sliced_body {
    body body;
    slice_context context;
    slice_survey survey;

    segments rest;       /* the first is being sent */
    span text;           /* what is left of its text */
    byte_range unopened; /* what no reader has of its part */
    slice_reader readers[2];
    slice_reader *current, *ahead;

    /* A small object that is sent whole is also written as one body. Later hits are then ordinary
     * ones, which can have compressed copies. */
    store_writer *whole;
    span peeked;
    uint64_t began_ms;
};

/* ---- The survey ---- */

/* Sets `*found` to the piece that has the byte at `position`, or to one that has not. A piece that
 * is on its way counts, since it costs the origin nothing more. False while it must wait. */
static bool find_piece(slice_survey *survey, const slice_context *context, uint64_t position,
                       byte_range *found) {
    if (!survey->is_finding) {
        *found = slice_fetch_arriving(&context->object, position);
        if (range_has(*found, position))
            return true;
    }
    slice_name name = slice_name_at(&context->object.manifest.id, position);
    const store_entry *slice;
    store_result result = store_find(sliced_object_store(&context->object), slice_name_span(&name),
                                     &survey->find, context->wake, &slice);
    const store_alternate *piece = result == STORE_FOUND ? piece_at(slice, position) : NULL;
    *found = piece ? piece_range(piece) : (byte_range){0};
    if (result == STORE_FOUND)
        store_entry_release(slice);
    survey->is_finding = result == STORE_WAIT;
    return !survey->is_finding;
}

/* Returns false while it must wait. */
static bool survey_advance(slice_survey *survey, const slice_context *context) {
    while (survey->rest.count > 0 && survey->left_bytes > 0 && !survey->has_found_gap) {
        byte_range part = survey->rest.items->part, found;
        if (survey->done_bytes >= part.size) {
            survey->rest = (segments){survey->rest.items + 1, survey->rest.count - 1};
            survey->done_bytes = 0;
            continue;
        }
        uint64_t position = part.offset + survey->done_bytes;
        if (!find_piece(survey, context, position, &found))
            return false;
        survey->has_found_gap = !range_has(found, position);
        if (!survey->has_found_gap) {
            uint64_t size = MIN(range_end(found), range_end(part)) - position;
            survey->done_bytes += size;
            survey->left_bytes -= MIN(survey->left_bytes, size);
        }
    }
    return true;
}

static uint64_t bytes_to_survey(const slice_context *context) {
    if (!context->may_fetch)
        return UINT64_MAX;
    const cache_lookup *lookup = &context->object.lookup;
    span range = http_fields_get(&lookup->req->head.fields, HTTP_RANGE);
    return lookup->has_range && span_ends_with(range, SPAN("-")) ? 1 : SURVEY_BYTES_MOST;
}

/* ---- Reading ---- */

static void open_reader(sliced_body *self, slice_reader *reader) {
    if (reader->state != SLICE_CLOSED || self->unopened.size == 0)
        return;
    slice_reader_open(reader, &self->context, self->unopened);
    uint64_t size = slice_clip(self->unopened).size;
    self->unopened = (byte_range){self->unopened.offset + size, self->unopened.size - size};
}

static void begin_segment(sliced_body *self) {
    if (self->rest.count == 0)
        return;
    self->text = self->rest.items->text;
    self->unopened = self->rest.items->part;
}

/* A client that reads nothing, or leaves at once, is not worth a second slice. */
static bool should_read_ahead(const sliced_body *self) {
    const slice_reader *current = self->current;
    return current->state == SLICE_READING &&
           (current->end - current->position <= SLICE_SIZE - READ_AHEAD_AFTER ||
            !self->context.may_fetch);
}

static pull_status peek_part(sliced_body *self, span *bytes) {
    for (;;) {
        open_reader(self, self->current);
        if (self->current->state == SLICE_CLOSED)
            return PULL_END;
        pull_status status = slice_reader_peek(self->current, bytes);
        if (should_read_ahead(self)) {
            open_reader(self, self->ahead);
            slice_reader_prepare(self->ahead);
        }
        if (status != PULL_END)
            return status;
        slice_reader *finished = self->current;
        slice_reader_close(finished);
        self->current = self->ahead;
        self->ahead = finished;
    }
}

static pull_status peek(body *outer, span *bytes) {
    sliced_body *self = CONTAINER_OF(outer, sliced_body, body);
    while (self->rest.count > 0) {
        if (self->text.size > 0) {
            *bytes = self->text;
            return PULL_READY;
        }
        pull_status status = peek_part(self, bytes);
        if (status == PULL_READY)
            self->peeked = *bytes;
        if (status != PULL_END)
            return status;
        self->rest = (segments){self->rest.items + 1, self->rest.count - 1};
        begin_segment(self);
    }
    return PULL_END;
}

static void write_whole(sliced_body *self, span bytes) {
    const sliced_object *object = &self->context.object;
    /* A short write means a busy disk, which the client must not wait for. */
    if (self->context.has_private_bytes || store_writer_write(self->whole, bytes) < bytes.size)
        store_writer_abort(self->whole);
    else if (self->current->position + bytes.size == object->manifest.size)
        sliced_object_replace(object, self->whole,
                              loop_now_ms(object->per_worker->loop) - self->began_ms);
    else
        return;
    self->whole = NULL;
}

static void consume(body *outer, size_t size) {
    sliced_body *self = CONTAINER_OF(outer, sliced_body, body);
    if (self->text.size > 0) {
        self->text = span_after(self->text, size);
        return;
    }
    if (self->whole)
        write_whole(self, span_first(self->peeked, size));
    slice_reader_consume(self->current, size);
}

/* ---- Opening ---- */

static void begin_whole(sliced_body *self) {
    const sliced_object *object = &self->context.object;
    uint64_t size = object->manifest.size;
    if (self->rest.count != 1 || self->unopened.size != size || size > SLICING_SMALL_MOST ||
        size > store_largest_body(sliced_object_store(object)) || object->lookup.traits.no_store)
        return;
    self->whole = store_writer_open(sliced_object_store(object), object->lookup.name, size,
                                    self->context.wake);
    self->began_ms = loop_now_ms(object->per_worker->loop);
}

sliced_body *sliced_body_open(const sliced_object *object, segments plan, bool is_adopted,
                              loop_task *waker) {
    static const body_methods methods = {peek, consume};
    sliced_body *self = ARENA_NEW(&object->lookup.req->arena, sliced_body);
    self->body = (body){.methods = &methods, .reader = waker};
    self->context = (slice_context){
        .object = *object,
        .order = {.reply_id = random_secure_u64() | 1,
                  .keep_bytes = store_largest_body(sliced_object_store(object))},
        .wake = waker,
        .may_fetch = object->manifest.only_part.size == 0 && !object->lookup.control.only_if_cached,
        .is_committed = is_adopted,
        .follows_response = is_adopted};
    self->survey = (slice_survey){.rest = plan, .left_bytes = bytes_to_survey(&self->context)};
    self->rest = plan;
    self->current = &self->readers[0];
    self->ahead = &self->readers[1];
    ++*sliced_object_reply_count(object);
    begin_segment(self);
    if (is_adopted)
        open_reader(self, self->current);
    else
        begin_whole(self);
    return self;
}

pull_status sliced_body_probe(sliced_body *self) {
    if (!survey_advance(&self->survey, &self->context))
        return PULL_WAIT;
    if (self->survey.has_found_gap && !self->context.may_fetch)
        return PULL_FAILED;
    span bytes;
    pull_status status = peek_part(self, &bytes);
    self->context.is_committed = status == PULL_READY || status == PULL_END;
    return self->context.is_committed ? PULL_READY : status;
}

bool sliced_body_is_partial(const sliced_body *self) {
    return self->survey.has_found_gap;
}

body *sliced_body_content(sliced_body *self) {
    return &self->body;
}

void sliced_body_close(sliced_body *self) {
    store_lookup_cancel(&self->survey.find);
    slice_reader_close(self->current);
    slice_reader_close(self->ahead);
    if (self->whole)
        store_writer_abort(self->whole);
    --*sliced_object_reply_count(&self->context.object);
}
