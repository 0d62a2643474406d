/* A certificate authority's replies. A digit chooses the job: a first order, a renewal, a look at
 * the renewal information, or an OCSP fetch. The script gives the farm's records, and one reply for
 * each call. The job must end, and must send only well-formed requests. It must leave a good
 * certificate, or else a cause and a time for the next attempt. */
#include "base/core/clock.h"
#include "base/http/http1_reader.h"
#include "base/net/resolver.h"
#include "proxy/acme/attempt.h"
#include "proxy/acme/jws.h"
#include "proxy/acme/ocsp.h"
#include "proxy/acme/x509.h"
#include "proxy/settings.h"
#include "tests/fuzz/fence.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/issuer.h"

#include <openssl/err.h>
#include <openssl/ocsp.h>
#include <stdio.h>
#include <unistd.h>

#define NAMES "DNS:a.test,IP:192.0.2.1"

enum { CALLS_MOST = 1000 };

typedef enum job_kind { FIRST_ORDER, RENEWAL, RENEWAL_INFORMATION, OCSP_FETCH, JOB_KINDS } job_kind;

static const char configuration[] =
    "proxy:\n"
    "  listen: ['192.0.2.1:443', {address: '192.0.2.1:80', tls: false}]\n"
    "  acme: {accept_terms: true, directory: 'http://localhost/', email: a@a.test,\n"
    "         challenges: [http-01, tls-alpn-01]}\n"
    "  sites: [{hosts: [a.test, 192.0.2.1], acme: true, respond: 200}]\n";

static memory_arena lasting;
static event_loop *loop;
static settings *loaded;
static dcache *farm;
static dcache_client *records;
static span key_text, chains[4]; /* only the first chain is fit for use */
static acme_stored in_use;

typedef struct scene {
    memory_arena *arena;
    json_t *account, *progress;
    span replies[FUZZ_STEPS_MOST];
    size_t reply_count, call_count;
    bool repeats_last, has_good_chain, has_good_status;
    int call_fd; /* our end of the newest call, or -1 */
} scene;

static scene *playing;

/* ---- So that an input takes little time ---- */

WRAP(bool, job_sleep, acme_job *job, uint64_t duration_ms, fault *why) {
    fence_skip_time(duration_ms);
    return __real_job_sleep(job, 0, why);
}

/* Every name is the authority's. */
WRAP(name_watch *, name_watch_start, event_loop *on, const endpoint *name, uint64_t interval_ms,
     name_watch_function *changed, void *context) {
    endpoint numeric = *name;
    snprintf(numeric.host, sizeof numeric.host, "192.0.2.9");
    return __real_name_watch_start(on, &numeric, interval_ms, changed, context);
}

/* With one key for everything, the certificates can be made in advance. */
WRAP(span, acme_key_generate, memory_arena *arena, acme_key_type type) {
    return key_text.data ? key_text : __real_acme_key_generate(arena, type);
}

WRAP(EVP_PKEY *, acme_key_parse, const char *pem, acme_key_type type) {
    EVP_PKEY *known = in_use.certificate.key;
    return known && span_equal(span_of(pem), key_text) && EVP_PKEY_up_ref(known)
               ? known
               : __real_acme_key_parse(pem, type);
}

/* ---- The authority ---- */

/* RFC 8555 §6.2 */
static void check_signed_body(span content) {
    json_t *whole = json_loadb(content.data, content.size, 0, NULL);
    buffer text = {0};
    ASSERT(jws_decode_base64url(span_of(member_text(whole, "protected")), &text));
    json_t *header = json_loadb(buffer_span(&text).data, buffer_size(&text), 0, NULL);
    ASSERT(*member_text(header, "nonce") && *member_text(header, "url"));
    ASSERT((*member_text(header, "kid") != '\0') != (json_object_get(header, "jwk") != NULL));
    json_decref(header);
    buffer_free(&text);
    json_decref(whole);
}

static void check_request(memory_arena *arena, buffer *heard) {
    static const http1_limits loose = {.head_bytes = MIB, .field_count = 8, .target_bytes = MIB};
    http1_reader reader;
    http_head head;
    http1_reader_start_request(&reader, &loose, arena);
    ASSERT(http1_read_head(&reader, heard, &head) == HTTP1_OK);
    ASSERT(buffer_size(heard) ==
           (head.content_length == HTTP_LENGTH_UNKNOWN ? 0 : head.content_length));
    if (span_ends_with(http_fields_get(&head.fields, HTTP_CONTENT_TYPE), SPAN("jose+json")))
        check_signed_body(buffer_span(heard));
}

static void end_call(scene *self) {
    enum { REQUEST_MOST_BYTES = 64 * 1024, TLS_HANDSHAKE = 0x16 };
    if (self->call_fd < 0)
        return;
    buffer heard = {0};
    char *bytes = buffer_reserve(&heard, REQUEST_MOST_BYTES);
    ssize_t size = recv(self->call_fd, bytes, REQUEST_MOST_BYTES, 0);
    buffer_commit(&heard, (size_t)MAX(size, 0));
    if (size > 0 && bytes[0] != TLS_HANDSHAKE)
        check_request(self->arena, &heard);
    buffer_free(&heard);
    close(self->call_fd);
    self->call_fd = -1;
}

/* Runs on the job's thread, while ours waits for that. The reply goes out before the request. */
static bool answer_call(int fd) {
    scene *self = playing;
    end_call(self);
    ASSERT(++self->call_count <= CALLS_MOST);
    if (self->reply_count == 0 || (self->call_count > self->reply_count && !self->repeats_last))
        return false;
    span reply = self->replies[MIN(self->call_count, self->reply_count) - 1];
    send(fd, reply.data, reply.size, MSG_NOSIGNAL);
    shutdown(fd, SHUT_WR);
    self->call_fd = fd;
    return true;
}

/* ---- The script ---- */

static void reply_raw(void *context, span bytes) {
    scene *self = context;
    self->replies[self->reply_count++] = bytes;
}

static void reply_with(scene *self, span status, span field, span content) {
    span head = arena_printf(self->arena, "HTTP/1.1 %.*s \r\nReplay-Nonce: n\r\n%.*s%s\r\n",
                             SPAN_ARG(status), SPAN_ARG(field), field.size > 0 ? "\r\n" : "");
    reply_raw(self, arena_join(self->arena, head, SPAN(""), content));
}

/* A line with three digits of status and perhaps a field, and the body. It has a nonce too. */
static void reply_plainly(void *context, span bytes) {
    span line = span_cut(&bytes, '\n');
    reply_with(context, span_first(line, 3), span_after(line, 3), bytes);
}

/* Which chain, and bytes to follow it. */
static void reply_chain(void *context, span bytes) {
    scene *self = context;
    size_t which = fuzz_digit(&bytes) % COUNT_OF(chains);
    self->has_good_chain |= which == 0;
    reply_with(self, SPAN("200"), SPAN(""),
               arena_join(self->arena, chains[which], SPAN(""), bytes));
}

/* The status, the first and last hour with `5` for now, and where and how to damage it. */
static void reply_status(void *context, span bytes) {
    scene *self = context;
    int status = fuzz_digit(&bytes) % 3;
    long first_hour = fuzz_digit(&bytes) - 5L, last_hour = fuzz_digit(&bytes) - 5L;
    self->has_good_status |=
        status != V_OCSP_CERTSTATUS_UNKNOWN && first_hour <= 0 && last_hour >= 0;
    span der = issuer_make_status(self->arena, &in_use.certificate, status, first_hour, last_hour);
    for (size_t at = fuzz_digit(&bytes), i = 0; i < bytes.size && at + i < der.size; i++)
        ((uint8_t *)der.data)[at + i] ^= (uint8_t)bytes.data[i];
    reply_with(self, SPAN("200"), SPAN(""), der);
}

static void repeat_last(void *context, span unused) {
    (void)unused;
    ((scene *)context)->repeats_last = true;
}

static void update_record(json_t *value, span text) {
    json_t *members = json_loadb(text.data, text.size, 0, NULL);
    json_object_update(value, members);
    json_decref(members);
}

static void set_account(void *context, span text) {
    update_record(((scene *)context)->account, text);
}

static void set_progress(void *context, span text) {
    update_record(((scene *)context)->progress, text);
}

static const fuzz_step steps[] = {
    {'R', reply_raw},   {'J', reply_plainly}, {'C', reply_chain},  {'O', reply_status},
    {'F', repeat_last}, {'A', set_account},   {'P', set_progress},
};

/* ---- The jobs ---- */

static void ignore_end(loop_task *ended) {
    (void)ended;
}

/* Leaves the farm without it. The caller owns the result, which may be NULL. */
static json_t *take_record(acme_record_kind kind, const acme_id *id) {
    acme_record_key key = acme_record_key_make(kind, id);
    json_t *value = acme_record_read(farm, &key);
    if (value)
        dcache_delete(records, acme_record_key_span(&key), 0, NULL);
    return value;
}

/* Whatever Retry-After says, the authority is asked again within about a week. */
static bool is_soon(uint64_t time_ms, uint64_t begun_ms) {
    return time_ms >= begun_ms && time_ms <= clock_wall_ms() + 8 * RECORD_DAY_MS;
}

static void check_outcome(const scene *self, job_kind kind, uint64_t begun_ms) {
    const acme_plan *plan = loaded->acme;
    json_t *certificate = take_record(ACME_CERTIFICATE, &plan->wanted.items[0].id);
    json_t *progress = take_record(ACME_PROGRESS, &plan->wanted.items[0].id);
    json_t *hold = take_record(ACME_HOLD, &plan->hold_id);
    const json_t *failure = hold ? hold : progress;
    if (certificate)
        ASSERT(self->has_good_chain &&
               span_starts_with(span_of(member_text(certificate, "chain")), chains[0]));
    if (certificate || kind == RENEWAL_INFORMATION)
        ASSERT(is_soon(member_number(progress, "ari_at"), begun_ms));
    else
        ASSERT(*member_text(failure, "error") &&
               is_soon(member_number(failure, "retry_at"), begun_ms));
    json_decref(certificate);
    json_decref(progress);
    json_decref(hold);
}

static void run_attempt(const scene *self, job_kind kind, loop_task *ended) {
    acme_attempt attempt = {.farm = farm,
                            .plan = loaded->acme,
                            .wanted = &loaded->acme->wanted.items[0],
                            .orders = kind != RENEWAL_INFORMATION};
    acme_standing standing = {.account = self->account, .progress = self->progress};
    if (kind != FIRST_ORDER) {
        standing.certificate = &in_use;
        standing.lifetime = acme_lifetime_of(&in_use.certificate, NULL);
    }
    uint64_t begun_ms = clock_wall_ms();
    ASSERT(acme_attempt_start(&attempt, &standing, ended));
    acme_attempt_join(&attempt);
    check_outcome(self, kind, begun_ms);
}

static void fetch_status(acme_job *job) {
    ocsp_answer answer;
    fault why = {""};
    if (ocsp_fetch(job, &in_use.certificate, &answer, &why))
        ASSERT(playing->has_good_status && answer.response.stale_s >= time(NULL) - 1);
    else
        ASSERT(why.text[0] && !answer.response.response.data);
    ASSERT(ERR_peek_error() == 0);
    staple_free(&answer.response);
}

static void prepare(void) {
    fault why;
    loop = loop_create();
    loaded = settings_load(config_from_text("rig", span_of(configuration)));
    fputs(config_faults(loaded->file), stderr);
    ASSERT(config_ok(loaded->file));
    farm = dcache_open(&loaded->farm, "rig", FARM_PROXY, &why);
    ASSERT(farm);
    dcache_start(farm);
    records = dcache_client_open(farm, loop);
    fence_answer_calls(answer_call);

    key_text = acme_key_generate(&lasting, ACME_KEY_ECDSA);
    EVP_PKEY *key = acme_key_parse(key_text.data, ACME_KEY_ECDSA);
    chains[0] = issuer_make_chain(&lasting, key, NAMES, -1, 90);
    chains[1] = issuer_make_chain(&lasting, key, NAMES, -90, -1);
    chains[2] = issuer_make_chain(&lasting, key, NAMES, 30, 90);
    chains[3] = issuer_make_chain(&lasting, key, "DNS:a.test", -1, 90);
    EVP_PKEY_free(key);
    ASSERT(credential_parse(&in_use.certificate, key_text, chains[0], &why));
}

static void run(memory_arena *arena, span input) {
    job_kind kind = fuzz_digit(&input) % JOB_KINDS;
    scene self = {.arena = arena,
                  .account = json_pack("{ss}", "key", key_text.data),
                  .progress = json_pack("{ss}", "order_key", key_text.data),
                  .call_fd = -1};
    playing = &self;
    fuzz_play(arena, input, steps, COUNT_OF(steps), &self, NULL);

    loop_task ended;
    task_init(&ended, loop, ignore_end);
    if (kind == OCSP_FETCH) {
        acme_job job;
        ASSERT(job_start(&job, fetch_status, &ended));
        job_join(&job);
    } else {
        run_attempt(&self, kind, &ended);
    }
    task_cancel(&ended);
    end_call(&self);
    json_decref(self.account);
    json_decref(self.progress);
    playing = NULL;
}

const fuzz_target fuzzed = {prepare, run};
