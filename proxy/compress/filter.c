#include "proxy/compress/filter.h"

#include "base/telemetry/metrics.h"
#include "proxy/compress/encoded_stream.h"

enum { FROM_STREAM, FROM_COPY };
static const char *const source_names[] = {"stream", "copy"};
METRIC_COUNTER_BY(compressed, METRICS_PROXY, "tlsfarm_compression_replies_total",
                  "Bodies that were sent compressed: as they streamed, or from a stored copy.",
                  "from", source_names);

#define VERDICT_NAME(id, name) name,
static const char *const verdict_names[] = {COMPRESS_VERDICTS(VERDICT_NAME)};
METRIC_COUNTER_BY(skipped, METRICS_PROXY, "tlsfarm_compression_skipped_total",
                  "Replies that were sent as they were, where `compress` is on.", "reason",
                  verdict_names);

/* A filter cannot wait, but a copy may be on disk. The head then goes out with no length, and the
 * body begins as the copy or as a stream, whichever can be had. */
typedef enum reply_phase {
    PHASE_FIND,  /* the store is looking for the copy */
    PHASE_PROBE, /* it is reading the copy's first bytes */
    PHASE_COPY,
    PHASE_STREAM,
} reply_phase;

typedef struct compressed_reply {
    body_filter wrapper;
    compressor *per_worker;
    const compress_options *options;
    const stored_body *stored;
    content_coding coding;
    bool is_observed;
    reply_phase phase;

    copy_name name;
    store_lookup lookup;
    loop_task found;
    const store_entry *copy;
    store_reader reader;

    encoded_stream stream;
} compressed_reply;

static void use_copy(compressed_reply *self) {
    self->phase = PHASE_COPY;
    encoded_stream_close(&self->stream);
    compressor_note_hit(self->per_worker, self->stored, self->coding, self->options, self->copy);
}

static void use_stream(compressed_reply *self) {
    self->phase = PHASE_STREAM;
    store_reader_close(&self->reader);
    if (self->stored && !self->stream.stored)
        compressor_order_copy(self->per_worker, self->stored, self->coding, self->options);
}

/* Leaves PHASE_FIND, unless the disk is being read. */
static void find_copy(compressed_reply *self) {
    const store_entry *copy;
    store_result result =
        store_find(compressor_store(self->per_worker), copy_name_span(&self->name), &self->lookup,
                   &self->found, &copy);
    if (result == STORE_WAIT)
        return;
    self->phase = PHASE_STREAM;
    if (result == STORE_MISSING)
        return;
    self->copy = copy;
    store_object *object = copy->alternates[0].object;
    bool may_be_lost = store_object_may_be_lost(object);
    if (store_reader_open(&self->reader, object, self->found.loop, 0, STORE_SIZE_UNKNOWN))
        self->phase = may_be_lost ? PHASE_PROBE : PHASE_COPY;
}

/* Returns whether it is now known where the body comes from. */
static bool settle(compressed_reply *self) {
    if (self->phase == PHASE_FIND)
        find_copy(self);
    if (self->phase == PHASE_PROBE) {
        span bytes;
        self->reader.body.reader = self->wrapper.body.reader;
        pull_status status = body_peek(&self->reader.body, &bytes);
        if (status != PULL_WAIT)
            self->phase = status == PULL_READY ? PHASE_COPY : PHASE_STREAM;
    }
    if (self->phase == PHASE_COPY)
        use_copy(self);
    else if (self->phase == PHASE_STREAM)
        use_stream(self);
    else
        return false;
    metric_add_at(&compressed, self->phase == PHASE_COPY ? FROM_COPY : FROM_STREAM, 1);
    return true;
}

static body *content_of(compressed_reply *self) {
    return self->phase == PHASE_COPY ? &self->reader.body : &self->stream.body;
}

/* An earlier filter, such as the one that searches pages, still gets to see the plain bytes. */
static void drain(body *source) {
    for (span bytes; body_peek(source, &bytes) == PULL_READY;)
        body_consume(source, bytes.size);
}

static pull_status peek(body *outer, span *bytes) {
    compressed_reply *self = CONTAINER_OF(outer, compressed_reply, wrapper.body);
    if (self->phase < PHASE_COPY && !settle(self))
        return PULL_WAIT;
    if (self->phase == PHASE_COPY && self->is_observed)
        drain(self->wrapper.source);
    self->stream.source = self->wrapper.source;
    body *content = content_of(self);
    content->reader = outer->reader;
    pull_status status = body_peek(content, bytes);
    outer->trailers = content->trailers;
    return status;
}

static void consume(body *outer, size_t size) {
    body_consume(content_of(CONTAINER_OF(outer, compressed_reply, wrapper.body)), size);
}

static void close_reply(body_filter *wrapper) {
    compressed_reply *self = CONTAINER_OF(wrapper, compressed_reply, wrapper);
    if (self->phase == PHASE_FIND)
        store_lookup_cancel(&self->lookup);
    task_cancel(&self->found);
    encoded_stream_close(&self->stream);
    store_reader_close(&self->reader);
    if (self->copy)
        store_entry_release(self->copy);
}

static void on_found(loop_task *found) {
    body_wake(&CONTAINER_OF(found, compressed_reply, found)->wrapper.body);
}

/* Has looked for the copy, if there can be one. */
static compressed_reply *reply_create(const filter_call *call, content_coding coding) {
    static const body_methods methods = {peek, consume};
    compressed_reply *self = arena_alloc(&call->req->arena, sizeof *self);
    *self = (compressed_reply){.wrapper = {.body.methods = &methods, .close = close_reply},
                               .per_worker = call->context,
                               .options = call->options,
                               .stored = call->stored,
                               .coding = coding,
                               .is_observed = call->is_observed,
                               .phase = PHASE_STREAM};
    task_init(&self->found, call->req->loop, on_found);
    if (self->stored && copy_name_of(&self->name, self->stored->object, coding_name(coding))) {
        self->phase = PHASE_FIND;
        find_copy(self);
    }
    return self;
}

static body_filter *leave_plain(compress_verdict verdict) {
    metric_add_at(&skipped, verdict, 1);
    return NULL;
}

static body_filter *encode(const filter_call *call, const compress_case *reply,
                           content_coding coding) {
    request *req = call->req;
    compressed_reply *self = reply_create(call, coding);
    uint64_t size =
        self->phase == PHASE_COPY ? self->copy->alternates[0].size : HTTP_LENGTH_UNKNOWN;
    if (span_equal(req->head.method, SPAN("HEAD"))) {
        compress_mark_encoded(call->head, &req->arena, coding, size);
        close_reply(&self->wrapper);
        return NULL;
    }
    compress_verdict verdict =
        self->phase == PHASE_COPY
            ? COMPRESS
            : encoded_stream_open(&self->stream, self->per_worker, reply, coding, &req->arena);
    if (verdict != COMPRESS) {
        /* Otherwise the hits that keep a worker busy would never get their copy. */
        if (self->stored && self->phase == PHASE_STREAM)
            compressor_order_copy(self->per_worker, self->stored, coding, self->options);
        close_reply(&self->wrapper);
        return leave_plain(verdict);
    }
    if (self->phase >= PHASE_COPY)
        settle(self);
    compress_mark_encoded(call->head, &req->arena, coding, size);
    return &self->wrapper;
}

static body_filter *compress_reply(const filter_call *call) {
    const compress_case reply = {call->req, call->head, call->stored, call->options};
    content_coding coding = CODING_NONE;
    compress_verdict verdict = compress_judge(&reply, &coding);
    if (compress_verdict_varies(verdict))
        compress_add_vary(&call->head->fields, &call->req->arena);
    if (verdict != COMPRESS)
        return leave_plain(verdict);
    if (call->head->status != 304)
        return encode(call, &reply, coding);
    compress_mark_not_modified(call->head, call->req);
    return NULL;
}

static bool is_enabled(const void *options) {
    return ((const compress_options *)options)->enabled;
}

const filter compress_filter = {
    .name = "compress", .apply = compress_reply, .is_enabled = is_enabled};
