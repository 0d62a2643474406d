/* What proxies send each other: the messages of cache peers, and the reports of rate limits. Each
 * reader gets the whole input. */
#include "base/core/cursor.h"
#include "proxy/peers/roster.h"
#include "proxy/peers/wire.h"
#include "proxy/ratelimit/report.h"
#include "tests/fuzz/fuzz.h"

/* ---- Cache peers ---- */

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

/* What a reader accepts must be written in a form that is read, and then written the same. */
static void try_peer_messages(memory_arena *arena, span input) {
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

/* ---- Rate limits ---- */

#define START_NS (1000 * NS_PER_S)

static const rate_terms limits[] = {
    {NS_PER_S / 100000, 0},
    {NS_PER_S / 10, NS_PER_S},
    {3600 * NS_PER_S, 0},
};

/* A key that is refused is admitted after the wait that it was told, and that wait is no longer
 * than the most debt that a key may have. */
static void check_key(rate_table *table, rate_key key, const rate_terms *terms, int64_t now_ns) {
    int64_t burst_ns = terms->tolerance_ns + terms->interval_ns;
    int64_t wait_ns = rate_table_take(table, key, terms, now_ns).wait_ns;
    ASSERT(wait_ns >= 0 && wait_ns <= MAX(60 * NS_PER_S, 64 * burst_ns));
    ASSERT(wait_ns == 0 || rate_table_wait_ns(table, key, terms, now_ns + wait_ns) == 0);
}

static bool names_key(span payload, rate_key key) {
    for (span rest = span_after(payload, RATE_REPORT_HEAD_BYTES); rest.size > 0;
         rest = span_after(rest, RATE_REPORT_ENTRY_BYTES)) {
        cursor at = cursor_over(rest);
        if (cursor_integer(&at, 8) / 8 == key / 8) /* the table ignores the lowest three bits */
            return true;
    }
    return false;
}

/* Each part is the time since the last, how late the report is, and the report. */
static void try_rate_reports(memory_arena *arena, span input) {
    const rate_terms *terms = &limits[fuzz_digit(&input) % COUNT_OF(limits)];
    const rate_key bystander = UINT64_C(0x6b65792d6b65792d);
    rate_table *table = rate_table_create(KIB, 1);
    bool is_named = false;
    for (int64_t now_ns = START_NS; input.size > 0;) {
        span part = fuzz_part(arena, &input);
        now_ns += NS_PER_MS << fuzz_digit(&part) % 28;
        farm_broadcast message = {.age_ms = (UINT64_C(1) << fuzz_digit(&part) % 64) - 1};
        message.payload = span_first(part, BROADCAST_PAYLOAD_MAX);
        rate_report_apply(table, &message, now_ns);
        is_named |= names_key(message.payload, bystander);
        ASSERT(is_named || rate_table_wait_ns(table, bystander, terms, now_ns) == 0);
        cursor first = cursor_over(span_after(part, RATE_REPORT_HEAD_BYTES));
        check_key(table, cursor_integer(&first, 8), terms, now_ns);
    }
    rate_table_destroy(table);
}

static void run(memory_arena *arena, span input) {
    try_peer_messages(arena, input);
    try_rate_reports(arena, input);
}

const fuzz_target fuzzed = {.run = run};
