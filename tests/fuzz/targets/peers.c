/* What cache peers send each other. Each reader gets the whole input, and what it accepts must be
 * written in a form that is read, and then written the same. */
#include "proxy/peers/roster.h"
#include "proxy/peers/wire.h"
#include "tests/fuzz/fuzz.h"

/* Each appends what it has read, or fails. */
typedef bool rewriter(buffer *out, memory_arena *arena, span payload);

static bool rewrite_request(buffer *out, memory_arena *arena, span payload) {
    request req = {.arena = *arena};
    peer_query query;
    bool is_read = peer_request_read(&req, &query, payload);
    if (is_read)
        peer_request_write(out, &req, &query);
    *arena = req.arena;
    return is_read;
}

static bool rewrite_head(buffer *out, memory_arena *arena, span payload) {
    peer_answer answer;
    http_head head;
    if (!peer_head_read(&answer, &head, arena, payload))
        return false;
    peer_head_write(out, &answer, peer_answer_has_head(&answer) ? &head : NULL);
    return true;
}

static bool rewrite_trailers(buffer *out, memory_arena *arena, span payload) {
    http_fields trailers;
    if (!peer_trailers_read(&trailers, arena, payload))
        return false;
    peer_trailers_write(out, &trailers);
    return true;
}

static bool rewrite_announcement(buffer *out, memory_arena *arena, span payload) {
    (void)arena;
    cache_peer peer;
    if (!peer_announcement_read(&peer, payload, 0))
        return false;
    peer_announcement_write(out, &peer, 0);
    return true;
}

static void run(memory_arena *arena, span input) {
    static rewriter *const rewriters[] = {rewrite_request, rewrite_head, rewrite_trailers,
                                          rewrite_announcement};
    for (size_t i = 0; i < COUNT_OF(rewriters); i++) {
        buffer first = {0}, second = {0};
        if (rewriters[i](&first, arena, input)) {
            bool is_read_again = rewriters[i](&second, arena, buffer_span(&first));
            ASSERT(is_read_again && span_equal(buffer_span(&first), buffer_span(&second)));
        }
        buffer_free(&first);
        buffer_free(&second);
    }
}

const fuzz_target fuzzed = {.run = run};
