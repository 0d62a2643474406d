#include "proxy/filters/bandwidth.h"

#include "base/core/units.h"

#include <math.h>

/* A reply sends what it has earned at this interval, and keeps at most this much time in credit, so
 * a late timer loses nothing and a long stall earns no burst. */
#define TICK_S 0.05
#define CREDIT_MOST_S 0.25

static bool parse_bandwidth(config *file, const char *text, void *field, fault *why) {
    (void)file;
    return units_parse_size(span_without_suffix(span_of(text), SPAN("/s")), field, why);
}

static const option_custom bandwidth_option = {"size per second", sizeof(uint64_t),
                                               parse_bandwidth};

static const option rows[] = {
    {"rate", OPTION_CUSTOM, offsetof(bandwidth_options, bytes_per_s), .custom = &bandwidth_option,
     .help = "Bytes a second for each response, such as `1MiB/s`. `0`: no limit."},
    {"after", OPTION_SIZE, offsetof(bandwidth_options, free_bytes), .fallback = "0",
     .help = "How much of each response is sent at full speed first."},
};

const option_table bandwidth_option_table = {OPTION_ROWS(bandwidth_options, rows),
                                             .shorthand = "rate"};

typedef struct paced_body {
    body_filter wrapper;
    loop_timer tick;
    double bytes_per_s, credit_bytes;
    uint64_t free_bytes, credited_us;
} paced_body;

static double tick_bytes(const paced_body *self) {
    return fmax(self->bytes_per_s * TICK_S, 1);
}

static void earn_credit(paced_body *self) {
    uint64_t now_us = loop_now_us(self->tick.loop);
    double earned = self->bytes_per_s * (double)(now_us - self->credited_us) / 1e6;
    self->credit_bytes =
        fmin(self->credit_bytes + earned, fmax(self->bytes_per_s * CREDIT_MOST_S, 2));
    self->credited_us = now_us;
}

static pull_status peek(body *outer, span *bytes) {
    paced_body *self = CONTAINER_OF(outer, paced_body, wrapper.body);
    pull_status status = body_peek(self->wrapper.source, bytes);
    outer->trailers = self->wrapper.source->trailers;
    if (status != PULL_READY)
        return status;
    earn_credit(self);
    if (self->free_bytes > 0) {
        *bytes = span_first(*bytes, self->free_bytes);
        return PULL_READY;
    }
    double lacking = fmin((double)bytes->size, tick_bytes(self)) - self->credit_bytes;
    if (lacking > 0) {
        timer_set(&self->tick, (uint64_t)ceil(lacking * 1000 / self->bytes_per_s));
        return PULL_WAIT;
    }
    *bytes = span_first(*bytes, (size_t)fmin(self->credit_bytes, (double)bytes->size));
    return PULL_READY;
}

static void consume(body *outer, size_t size) {
    paced_body *self = CONTAINER_OF(outer, paced_body, wrapper.body);
    if (self->free_bytes > 0)
        self->free_bytes -= size;
    else
        self->credit_bytes -= (double)size;
    body_consume(self->wrapper.source, size);
}

static void on_tick(loop_timer *tick) {
    body_wake(&CONTAINER_OF(tick, paced_body, tick)->wrapper.body);
}

static void close_body(body_filter *wrapper) {
    timer_stop(&CONTAINER_OF(wrapper, paced_body, wrapper)->tick);
}

static body_filter *pace_body(const filter_call *call) {
    static const body_methods methods = {peek, consume};
    const bandwidth_options *options = call->options;
    if (call->head->content_length <= options->free_bytes && call->head->status != 101)
        return NULL;
    paced_body *self = arena_alloc(&call->req->arena, sizeof *self);
    *self = (paced_body){
        .wrapper = {.body.methods = &methods, .close = close_body, .only_observes = true},
        .bytes_per_s = (double)options->bytes_per_s,
        .free_bytes = options->free_bytes,
        .credited_us = loop_now_us(call->req->loop)};
    self->credit_bytes = tick_bytes(self);
    timer_init(&self->tick, call->req->loop, on_tick);
    return &self->wrapper;
}

static bool has_limit(const void *options) {
    return ((const bandwidth_options *)options)->bytes_per_s > 0;
}

const filter bandwidth_filter = {
    .name = "bandwidth_limit", .apply = pace_body, .is_enabled = has_limit};
