/* An htpasswd file, and attempts to sign in against it. The parts: the file; then for each attempt
 * `0` and an Authorization value, or another digit and `name:password`. A client gets in exactly
 * when the first line with its name has a hash of its password. */
#include "base/tls/library.h"
#include "proxy/steps/basic_auth.h"
#include "proxy/steps/password_hash.h"
#include "tests/fuzz/fuzz.h"

#define FILE_NAME "users"

enum { ATTEMPTS_MOST = 4 };

static event_loop *loop;

static void prepare(void) {
    loop = loop_create();
}

/* ---- The file ---- */

static uint64_t count_lines(span text) {
    uint64_t count = 1;
    for (size_t i = 0; i < text.size; i++)
        count += text.data[i] == '\n' || text.data[i] == '\r';
    return count;
}

static void check_fault(span fault_text, span text) {
    uint64_t line;
    ASSERT(span_equal(span_cut(&fault_text, ':'), SPAN(FILE_NAME)));
    ASSERT(span_to_u64(span_cut(&fault_text, ':'), &line));
    ASSERT(line >= 1 && line <= count_lines(text));
    ASSERT(span_ends_with(fault_text, SPAN("htpasswd -B")));
}

static const char *first_hash_of(const htpasswd *file, span name) {
    const htpasswd_user *first = NULL;
    for (size_t i = 0; i < file->users.count; i++) {
        const htpasswd_user *user = &file->users.items[i];
        if (span_equal(user->name, name) && (!first || user->line < first->line))
            first = user;
    }
    return first ? first->hash : NULL;
}

static void check_users(const htpasswd *file) {
    for (size_t i = 0; i < MIN(file->users.count, 32); i++) {
        const htpasswd_user *user = &file->users.items[i];
        ASSERT(user->name.size > 0 && fuzz_lies_within(user->name, file->text));
        ASSERT(count_lines(user->name) == 1 && !span_has(user->name, ':'));
        ASSERT(htpasswd_find_hash(file, user->name) == first_hash_of(file, user->name));
        ASSERT(!user->hash || (file->decoy_hash && password_hash_check(user->hash, &(fault){0})));
    }
}

/* ---- Signing in ---- */

/* The other schemes are slow by design, and libxcrypt's to read. */
static bool is_quick(const htpasswd *file) {
    for (size_t i = 0; i < file->users.count; i++) {
        const char *hash = file->users.items[i].hash;
        if (hash && hash[0] == '$' && !span_starts_with(span_of(hash), SPAN("$apr1$")))
            return false;
    }
    return true;
}

static bool is_right(memory_arena *arena, const htpasswd *file, span credentials) {
    if (!span_has(credentials, ':') || span_has(credentials, '\0'))
        return false;
    const char *hash = first_hash_of(file, span_cut(&credentials, ':'));
    return hash && credentials.size <= PASSWORD_MOST_BYTES &&
           password_hash_matches(hash, arena_copy(arena, credentials).data);
}

static void stop_loop(loop_task *resume) {
    loop_stop(resume->loop);
}

static bool gets_in(password_checker *checker, const htpasswd *file, span authorization) {
    static date_cache dates;
    static generation held = {.users = 1};
    const basic_auth_options options = {FILE_NAME, "realm", file};
    request *req = request_create(loop, &dates, &held);
    ASSERT(address_from_host(&req->remote_addr, SPAN("192.0.2.7"), 1234));
    http_fields_add(&req->head.fields, &req->arena, HTTP_AUTHORIZATION, authorization);
    loop_task resume;
    task_init(&resume, loop, stop_loop);
    step_call call = {req, &options, checker, &resume, NULL, NULL};
    step_result result;
    while ((result = basic_auth_step.run(&call)) == STEP_WAIT)
        loop_run(loop);

    http_head *head;
    if (result == STEP_REPLY) {
        ASSERT(reply_head(call.reply, &head) == PULL_READY && head->status == 401);
        reply_close(call.reply);
    } else {
        ASSERT(first_hash_of(file, req->user));
    }
    task_cancel(&resume);
    request_free(req);
    return result == STEP_PASS;
}

static void try_credentials(memory_arena *arena, password_checker *checker, const htpasswd *file,
                            span credentials) {
    buffer value = {0};
    buffer_append(&value, SPAN("Basic "));
    tls_append_base64(&value, credentials);
    ASSERT(gets_in(checker, file, buffer_span(&value)) == is_right(arena, file, credentials));
    buffer_free(&value);
}

/* As the client wrote it, in whatever spelling of base64. */
static void try_value(memory_arena *arena, password_checker *checker, const htpasswd *file,
                      span value) {
    if (!http_is_field_value(value) || !gets_in(checker, file, value))
        return;
    span_cut(&value, ' ');
    uint8_t *decoded = arena_alloc(arena, value.size + 3);
    size_t size;
    ASSERT(password_decode_base64(span_trim(value), decoded, &size));
    ASSERT(is_right(arena, file, span_make(decoded, size)));
}

static void try_attempts(memory_arena *arena, const htpasswd *file, span input) {
    enum { CREDENTIALS_MOST_BYTES = 768 };
    password_checker *checker = password_checker_create(loop);
    for (int i = 0; i < ATTEMPTS_MOST && input.size > 0; i++) {
        span attempt = fuzz_part(arena, &input);
        if (fuzz_digit(&attempt) == 0)
            try_value(arena, checker, file, attempt);
        else if (attempt.size > 0)
            try_credentials(arena, checker, file, span_first(attempt, CREDENTIALS_MOST_BYTES));
    }
    password_checker_destroy(checker);
}

static void run(memory_arena *arena, span input) {
    span text = fuzz_part(arena, &input);
    fault why;
    const htpasswd *file = htpasswd_parse(arena, FILE_NAME, text, &why);
    if (!file) {
        check_fault(span_of(why.text), text);
        return;
    }
    check_users(file);
    if (is_quick(file))
        try_attempts(arena, file, input);
}

const fuzz_target fuzzed = {prepare, run};
