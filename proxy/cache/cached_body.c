#include "proxy/cache/cached_body.h"

static bool begin_segment(cached_body *cached) {
    const segment *next = cached->rest.items;
    cached->text = next->text;
    cached->source = NULL;
    if (next->part.size == 0)
        return true;
    if (!store_reader_open(&cached->reader, cached->object, cached->body.reader->loop,
                           next->part.offset, next->part.size))
        return false;
    if (cached->refetch)
        store_reader_allow_loss(&cached->reader);
    cached->source = &cached->reader.body;
    cached->source->reader = cached->body.reader;
    return true;
}

static pull_status peek_part(cached_body *cached, span *bytes) {
    if (!cached->source)
        return PULL_END;
    pull_status status = body_peek(cached->source, bytes);
    if (status == PULL_FAILED && cached->source == &cached->reader.body && cached->reader.lost &&
        cached->refetch) {
        store_reader_close(&cached->reader);
        cached->source = refetch_start(cached->refetch, cached->rest.items->part);
        cached->source->reader = cached->body.reader;
        status = body_peek(cached->source, bytes);
    }
    if (status == PULL_READY)
        cached->peeked = *bytes;
    return status;
}

static pull_status peek(body *self, span *bytes) {
    cached_body *cached = CONTAINER_OF(self, cached_body, body);
    while (cached->rest.count > 0 && !cached->has_failed) {
        if (cached->text.size > 0) {
            *bytes = cached->text;
            return PULL_READY;
        }
        pull_status status = peek_part(cached, bytes);
        if (status != PULL_END)
            return status;
        store_reader_close(&cached->reader);
        cached->rest = (segments){cached->rest.items + 1, cached->rest.count - 1};
        cached->has_failed = cached->rest.count > 0 && !begin_segment(cached);
    }
    return cached->has_failed ? PULL_FAILED : PULL_END;
}

static void consume(body *self, size_t size) {
    cached_body *cached = CONTAINER_OF(self, cached_body, body);
    if (cached->text.size > 0) {
        cached->text = span_after(cached->text, size);
        return;
    }
    if (cached->refetch && cached->source == &cached->reader.body)
        refetch_note_sent(cached->refetch, span_first(cached->peeked, size));
    body_consume(cached->source, size);
}

bool cached_body_open(cached_body *cached, store_object *object, segments plan,
                      body_refetch *refetch, loop_task *waker) {
    static const body_methods methods = {peek, consume};
    cached->body = (body){.methods = &methods, .reader = waker};
    cached->object = object;
    cached->rest = plan;
    cached->refetch = refetch;
    cached->source = NULL;
    return plan.count == 0 || begin_segment(cached);
}

pull_status cached_body_probe(cached_body *cached) {
    span bytes;
    pull_status status = cached->source ? body_peek(cached->source, &bytes) : PULL_READY;
    return status == PULL_END ? PULL_READY : status;
}

void cached_body_close(cached_body *cached) {
    store_reader_close(&cached->reader);
    if (cached->refetch)
        refetch_close(cached->refetch);
    cached->refetch = NULL;
}
