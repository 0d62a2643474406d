/* What an HTTP/2 origin says to requests and to gRPC health checks, and what a forward_auth service
 * says, to a worker with its cache and compression. A whole reply has the bytes of one stream, in a
 * coding that the client takes. Nothing passes the guard without the service. Once the origin falls
 * silent, every request ends. */
#include "proxy/origin/http2_check.h"
#include "proxy/origin/monitor.h"
#include "tests/fuzz/fence.h"
#include "tests/fuzz/http2_frames.h"
#include "tests/fuzz/proxy_rig.h"
#include "tests/fuzz/pulled_request.h"
#include "tests/fuzz/requests.h"

#include <brotli/decode.h>
#include <libdeflate.h>
#include <nghttp2/nghttp2.h>
#include <time.h>
#include <zstd.h>

enum { TURNS_MOST = 16, CALLS_MOST = 8, STREAMS_MOST = 8, FRAME_SIZE_MAX = 16384 };

static const char configuration[] =
    "workers: 1\n"
    "proxy:\n"
    "  listen: {address: '192.0.2.1:80', tls: false}\n"
    "  cache: {memory: 16MiB}\n"
    "  limits: {header_size: 2KiB, header_count: 24, target_length: 1KiB}\n"
    "  sites:\n"
    "    - origins: http://192.0.2.2\n"
    "      pool: {protocol: http2}\n"
    "      cache: false\n"
    "      routes:\n"
    "        - {path: /cached/, cache: true}\n"
    "        - {path: /zip/, compress: {min_size: 1, zstd_level: 1, br_level: 2, gzip_level: 1}}\n"
    "        - {path: /guarded/, forward_auth: {url: 'http://192.0.2.3/', copy_headers: X-User,\n"
    "                                           sign_in: /in}}\n";

static worker *serving;
static proxy_origin *checked; /* never started, so only the script begins its checks */
static far_ends servers;      /* the origin's and the service's connections alike */

/* What the DATA frames of one stream have carried. */
typedef struct stream_body {
    buffer bytes;
    bool has_ended;
} stream_body;

typedef struct scene {
    memory_arena *arena;
    span input;
    far_end *speaker; /* NULL for the newest connection */
    pulled_request calls[CALLS_MOST];
    size_t call_count;
    http2_check *check;
    loop_task check_task;
    stream_body bodies[COUNT_OF(servers.items)][STREAMS_MOST];
    bool has_unknown_data; /* so `bodies` may lack some */
    buffer from_service;
} scene;

static bool answer_call(int fd) {
    return far_ends_add(&servers, fd);
}

static void prepare(void) {
    fence_answer_calls(answer_call);
    serving = proxy_rig_open_with(configuration);
    const site_set *set = &server_settings_of(server_generation_now(&serving->server))->sites;
    const upstream *to = &set->sites.items[0].whole.upstream;
    pool_options pool = to->pool;
    pool.health.grpc = true;
    checked = origin_create(&to->origins.items[0], &pool, NULL, "*", 1);
}

/* ---- What must hold ---- */

static bool contains(span text, span part) {
    return memmem(text.data, text.size, part.data, part.size) != NULL;
}

static bool decodes_to(span coding, span coded, span plain, char *room) {
    size_t size = plain.size + 1;
    bool is_decoded;
    if (span_equal(coding, SPAN("zstd"))) {
        is_decoded = !ZSTD_isError(size = ZSTD_decompress(room, size, coded.data, coded.size));
    } else if (span_equal(coding, SPAN("br"))) {
        is_decoded = BrotliDecoderDecompress(coded.size, (const uint8_t *)coded.data, &size,
                                             (uint8_t *)room) == BROTLI_DECODER_RESULT_SUCCESS;
    } else {
        struct libdeflate_decompressor *gzip = libdeflate_alloc_decompressor();
        is_decoded = libdeflate_gzip_decompress(gzip, coded.data, coded.size, room, size, &size) ==
                     LIBDEFLATE_SUCCESS;
        libdeflate_free_decompressor(gzip);
    }
    return is_decoded && span_equal(span_make(room, size), plain);
}

static bool is_body_of_a_stream(const scene *self, span coding, span content) {
    for (size_t server = 0; server < servers.count; server++) {
        for (size_t stream = 0; stream < STREAMS_MOST; stream++) {
            span sent = buffer_span(&self->bodies[server][stream].bytes);
            if (!self->bodies[server][stream].has_ended)
                continue;
            if (span_equal(sent, content) ||
                (coding.size > 0 &&
                 decodes_to(coding, content, sent, arena_alloc(self->arena, sent.size + 1))))
                return true;
        }
    }
    return false;
}

static bool accepts(request *req, span coding) {
    span members = request_header(req, SPAN("Accept-Encoding"));
    bool is_listed = false;
    for (span weight; http_list_next(&members, &weight);) {
        span token = span_trim(span_cut(&weight, ';'));
        if (span_equal_nocase(token, coding) && span_equal(span_trim(weight), SPAN("q=0")))
            return false;
        is_listed |= span_equal_nocase(token, coding) || span_equal(token, SPAN("*")) ||
                     (span_equal_nocase(token, SPAN("x-gzip")) && span_equal(coding, SPAN("gzip")));
    }
    return is_listed;
}

/* The cache may cut a body into ranges, and the service has bodies of its own. A gRPC call that is
 * cut short ends in good order, with an error in its trailers. */
static void check_body(const scene *self, const pulled_request *call) {
    const route *taken = call->req->route;
    if (!pulled_request_has_whole_body(call) || call->reply->is_local || self->has_unknown_data ||
        taken->cache.enabled || call->req->is_guarded || call->req->grpc_status != 0 ||
        buffer_size(&call->content) == 0)
        return;
    span coding = http_fields_get(&call->head->fields, HTTP_CONTENT_ENCODING);
    ASSERT(is_body_of_a_stream(self, coding, buffer_span(&call->content)));
    if (coding.size > 0 && !contains(self->input, SPAN("content-encoding")))
        ASSERT(taken->compress.enabled && accepts(call->req, coding));
}

static void check_sent_field(void *context, span name, span value) {
    span from_service = buffer_span(&((const scene *)context)->from_service);
    if (span_equal(name, SPAN("x-forwarded-for")))
        ASSERT(span_equal(value, SPAN(PROXY_RIG_PEER)));
    if (span_equal(name, SPAN(":path")) && span_starts_with(value, SPAN("/guarded/")))
        ASSERT(contains(from_service, SPAN(" 2")));
    if (span_equal(name, SPAN("x-user")))
        ASSERT(from_service.size > 0 && !span_equal(value, SPAN("forged")));
}

/* ---- The script ---- */

/* A request may take a few turns to reach its server. */
static void settle(void *context) {
    enum { QUIET_TURNS = 3 };
    (void)context;
    for (int turn = 0, quiet = 0; turn < TURNS_MOST && quiet < QUIET_TURNS; turn++) {
        far_end_yield(serving->loop);
        quiet = far_ends_listen(&servers) ? 0 : quiet + 1;
    }
}

static bool is_origin(const far_end *end) {
    return end && span_starts_with(buffer_span(&end->heard), SPAN(NGHTTP2_CLIENT_MAGIC));
}

static far_end *speaker(const scene *self) {
    return self->speaker ? self->speaker : far_ends_pick(&servers, 0);
}

/* The HTTP version, the size of the body in units of 4 KiB, and the head. */
static void start_call(void *context, span bytes) {
    scene *self = context;
    http_version version = fuzz_digit(&bytes) % 2 ? HTTP_1_1 : HTTP_2;
    size_t upload_bytes = fuzz_digit(&bytes) % 64 * (4 * KIB);
    http_head head;
    if (self->call_count == CALLS_MOST || !fuzz_request_head(self->arena, bytes, &head))
        return;
    head.version = version;
    http_fields_add_named(&head.fields, self->arena, SPAN("X-User"), SPAN("forged"));
    pulled_request_start(&self->calls[self->call_count++], serving, &head, upload_bytes);
}

static void end_call(const scene *self, pulled_request *call) {
    if (call->req)
        check_body(self, call);
    pulled_request_close(call);
}

/* Which call; then 0 closes it, and 1 stops or resumes its reading. */
static void client_falters(void *context, span bytes) {
    scene *self = context;
    pulled_request *call = &self->calls[fuzz_digit(&bytes) % CALLS_MOST];
    if (fuzz_digit(&bytes) % 2 == 0)
        end_call(self, call);
    else
        pulled_request_set_stalled(call, !call->is_stalled);
}

/* It passes only on a message whose field 1 is SERVING, which is 1. */
static void continue_check(loop_task *task) {
    scene *self = CONTAINER_OF(task, scene, check_task);
    const char *failure;
    if (!self->check || !http2_check_continue(self->check, &failure))
        return;
    ASSERT(failure ? failure[0] != '\0'
                   : self->has_unknown_data || span_has(self->input, '\1') ||
                         span_has(self->input, '\x81'));
    http2_check_free(self->check);
    self->check = NULL;
}

static void start_check(void *context, span unused) {
    (void)unused;
    scene *self = context;
    if (!self->check)
        self->check = http2_check_start(checked->servers, "a.test", &self->check_task);
}

/* Counts back from the newest connection, with 0 for whichever is newest. */
static void pick_server(void *context, span bytes) {
    size_t age = fuzz_digit(&bytes);
    ((scene *)context)->speaker = age > 0 ? far_ends_pick(&servers, age) : NULL;
}

static void server_says(void *context, span bytes) {
    scene *self = context;
    if (is_origin(speaker(self)))
        self->has_unknown_data = true;
    else if (!contains(bytes, SPAN("forged")))
        buffer_append(&self->from_service, bytes);
    else
        return;
    far_end_say(speaker(self), bytes);
}

static void note_frame(scene *self, uint8_t type, uint8_t flags, uint8_t stream, span payload) {
    if (type > NGHTTP2_HEADERS || stream % 2 == 0)
        return;
    self->has_unknown_data |= flags & NGHTTP2_FLAG_PADDED || stream / 2 >= STREAMS_MOST;
    stream_body *sent = &self->bodies[speaker(self) - servers.items][stream / 2 % STREAMS_MOST];
    if (type == NGHTTP2_DATA && !sent->has_ended)
        buffer_append(&sent->bytes, payload);
    sent->has_ended |= flags & NGHTTP2_FLAG_END_STREAM;
}

static void send_frame(scene *self, uint8_t type, uint8_t flags, uint8_t stream, span payload) {
    far_end *end = speaker(self);
    if (!is_origin(end))
        return;
    note_frame(self, type, flags, stream, payload);
    http2_say_frame(end, type, flags, stream, payload);
}

/* Type, flags, stream, payload. */
static void origin_sends_frame(void *context, span bytes) {
    uint8_t type = fuzz_digit(&bytes), flags = fuzz_digit(&bytes), stream = fuzz_digit(&bytes);
    send_frame(context, type, flags, stream, bytes);
}

/* Flags, stream, and lines of `name value`. */
static void origin_sends_fields(void *context, span bytes) {
    uint8_t flags = fuzz_digit(&bytes), stream = fuzz_digit(&bytes);
    if (!is_origin(speaker(context)))
        return;
    note_frame(context, NGHTTP2_HEADERS, flags, stream, bytes);
    http2_say_fields(speaker(context), flags, stream, bytes);
}

/* Stream, and a count of full frames. */
static void origin_sends_much(void *context, span bytes) {
    static const char zeros[FRAME_SIZE_MAX];
    uint8_t stream = fuzz_digit(&bytes);
    for (unsigned left = fuzz_digit(&bytes) % 10; left > 0; left--) {
        send_frame(context, NGHTTP2_DATA, 0, stream, span_make(zeros, sizeof zeros));
        far_end_yield(serving->loop);
    }
}

static void server_closes(void *context, span unused) {
    (void)unused;
    far_end_close(speaker(context));
}

static void wait_seconds(void *context, span bytes) {
    (void)context;
    fence_skip_time(fuzz_digit(&bytes) * 1000);
}

static const fuzz_step steps[] = {
    {'N', start_call},          {'Q', client_falters},    {'G', start_check},
    {'P', pick_server},         {'S', server_says},       {'F', origin_sends_frame},
    {'H', origin_sends_fields}, {'U', origin_sends_much}, {'X', server_closes},
    {'T', wait_seconds},
};

static bool is_waiting(const scene *self) {
    for (size_t i = 0; i < self->call_count; i++)
        if (self->calls[i].req && self->calls[i].ending == PULL_WAIT)
            return true;
    return false;
}

/* Compression runs on other threads, so this takes as many turns as that needs. */
static void await_timeouts(scene *self) {
    enum { PATIENCE_S = 20 };
    for (size_t i = 0; i < self->call_count; i++)
        pulled_request_set_stalled(&self->calls[i], false);
    for (time_t begun_s = time(NULL); is_waiting(self); fence_skip_time(10 * 60 * 1000)) {
        ASSERT(time(NULL) - begun_s < PATIENCE_S);
        settle(self);
    }
}

static void run(memory_arena *arena, span input) {
    scene self = {.arena = arena, .input = input};
    task_init(&self.check_task, serving->loop, continue_check);
    settle(&self); /* so that the loop knows the time, which a reset moves on */
    fuzz_play(arena, input, steps, COUNT_OF(steps), &self, settle);
    await_timeouts(&self);
    for (size_t i = 0; i < self.call_count; i++)
        end_call(&self, &self.calls[i]);
    http2_check_free(self.check);
    task_cancel(&self.check_task);
    proxy_rig_reset(serving);

    for (size_t i = 0; i < servers.count; i++) {
        buffer *heard = &servers.items[i].heard;
        if (is_origin(&servers.items[i]))
            http2_check_frames(span_after(buffer_span(heard), NGHTTP2_CLIENT_MAGIC_LEN),
                               check_sent_field, &self);
        else
            proxy_rig_check_requests(arena, heard);
        for (size_t stream = 0; stream < STREAMS_MOST; stream++)
            buffer_free(&self.bodies[i][stream].bytes);
    }
    buffer_free(&self.from_service);
    far_ends_free(&servers);
}

const fuzz_target fuzzed = {prepare, run};
