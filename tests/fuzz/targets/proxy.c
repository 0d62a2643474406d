/* A whole worker between HTTP/2 or HTTP/1 clients and an origin, with the input playing both sides.
 * Whatever they say, each must hear well-formed HTTP, and nothing may be left behind. */
#include "tests/fuzz/far_end.h"
#include "tests/fuzz/fence.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/http2_frames.h"
#include "tests/fuzz/proxy_rig.h"

#include "proxy/worker.h"

#include <nghttp2/nghttp2.h>

enum { TURNS_MOST = 32, FRAME_SIZE_MAX = 16384 };

static worker *serving;
static far_ends clients, origins;
static char filler[256 * KIB];

typedef struct scene {
    far_end *client; /* who speaks next; NULL before the first */
    bool is_http2[COUNT_OF(clients.items)];
} scene;

static bool answer_as_origin(int fd) {
    return far_ends_add(&origins, fd);
}

static void prepare(void) {
    memset(filler, 'x', sizeof filler);
    fence_answer_calls(answer_as_origin);
    serving = proxy_rig_open();
}

static void settle(void *context) {
    (void)context;
    bool has_moved = true;
    for (int i = 0; i < TURNS_MOST && has_moved; i++) {
        far_end_yield(serving->loop);
        bool clients_heard = far_ends_listen(&clients);
        has_moved = far_ends_listen(&origins) || clients_heard || i == 0;
    }
}

/* The HTTP version. */
static void connect_client(void *context, span bytes) {
    scene *self = context;
    if (clients.count == COUNT_OF(clients.items))
        return;
    int ends[2];
    ASSERT(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0);
    bool is_http2 = self->is_http2[clients.count] = fuzz_digit(&bytes) != 1;
    ASSERT(far_ends_add(&clients, ends[1]));
    self->client = far_ends_pick(&clients, 0);
    proxy_rig_accept(serving, ends[0], is_http2);
    if (is_http2) {
        far_end_say(self->client, SPAN(NGHTTP2_CLIENT_MAGIC));
        http2_say_frame(self->client, NGHTTP2_SETTINGS, 0, 0, SPAN(""));
    }
}

static void pick_client(void *context, span bytes) {
    ((scene *)context)->client = far_ends_pick(&clients, fuzz_digit(&bytes));
}

static void client_says(void *context, span bytes) {
    far_end_say(((scene *)context)->client, bytes);
}

/* Type, flags, stream, payload. */
static void client_sends_frame(void *context, span bytes) {
    uint8_t type = fuzz_digit(&bytes), flags = fuzz_digit(&bytes), stream = fuzz_digit(&bytes);
    http2_say_frame(((scene *)context)->client, type, flags, stream, bytes);
}

/* Flags, stream, and lines of `name value`. */
static void client_sends_fields(void *context, span bytes) {
    uint8_t flags = fuzz_digit(&bytes), stream = fuzz_digit(&bytes);
    http2_say_fields(((scene *)context)->client, flags, stream, bytes);
}

/* Stream, and a count of full frames. */
static void client_uploads(void *context, span bytes) {
    uint8_t stream = fuzz_digit(&bytes);
    for (unsigned left = fuzz_digit(&bytes) % 8; left > 0; left--)
        http2_say_frame(((scene *)context)->client, NGHTTP2_DATA, 0, stream,
                        span_make(filler, FRAME_SIZE_MAX));
}

/* 0 closes, 1 ends its sending, and 2 stops or resumes its reading. */
static void client_falters(void *context, span bytes) {
    far_end *end = ((scene *)context)->client;
    unsigned how = fuzz_digit(&bytes) % 3;
    if (how == 0)
        far_end_close(end);
    else if (end && how == 1)
        shutdown(end->fd, SHUT_WR);
    else if (end)
        end->is_deaf = !end->is_deaf;
}

/* Each of the origin's steps begins with which of its connections. */
static void origin_says(void *context, span bytes) {
    (void)context;
    far_end *end = far_ends_pick(&origins, fuzz_digit(&bytes));
    far_end_say(end, bytes);
}

static void origin_sends_kib(void *context, span bytes) {
    (void)context;
    far_end *end = far_ends_pick(&origins, fuzz_digit(&bytes));
    far_end_say(end, span_make(filler, fuzz_digit(&bytes) * KIB));
}

static void origin_closes(void *context, span bytes) {
    (void)context;
    far_end_close(far_ends_pick(&origins, fuzz_digit(&bytes)));
}

static void wait_seconds(void *context, span bytes) {
    (void)context;
    fence_skip_time(fuzz_digit(&bytes) * 1000);
}

static void drain(void *context, span bytes) {
    (void)context, (void)bytes;
    clients_drain(&serving->server);
}

static const fuzz_step steps[] = {
    {'N', connect_client},     {'P', pick_client},         {'C', client_says},
    {'F', client_sends_frame}, {'H', client_sends_fields}, {'U', client_uploads},
    {'Q', client_falters},     {'O', origin_says},         {'K', origin_sends_kib},
    {'X', origin_closes},      {'T', wait_seconds},        {'D', drain},
};

static void run(memory_arena *arena, span input) {
    scene self = {0};
    fuzz_play(arena, input, steps, COUNT_OF(steps), &self, settle);
    proxy_rig_reset(serving);

    /* The answer to a HEAD cannot be framed without knowing that it is one. */
    bool may_have_asked_head = memmem(input.data, input.size, "EAD", 3) != NULL;
    for (size_t i = 0; i < clients.count; i++)
        if (self.is_http2[i])
            http2_check_frames(buffer_span(&clients.items[i].heard), NULL, NULL);
        else if (!may_have_asked_head)
            proxy_rig_check_responses(arena, &clients.items[i].heard);
    for (size_t i = 0; i < origins.count; i++)
        proxy_rig_check_requests(arena, &origins.items[i].heard);
    far_ends_free(&clients);
    far_ends_free(&origins);
}

const fuzz_target fuzzed = {prepare, run};
