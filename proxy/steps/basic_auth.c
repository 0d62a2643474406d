#include "proxy/steps/basic_auth.h"

#include "base/config/config.h"
#include "proxy/steps/password_hash.h"

#include <openssl/crypto.h>

enum { LONGEST_WAIT_MS = 30000, CREDENTIALS_MOST_BYTES = 1024 };

static void basic_auth_finish(config *file, void *loaded) {
    const basic_auth_options *options = loaded;
    if (!http_is_field_value(span_of(options->realm)) || strpbrk(options->realm, "\"\\"))
        config_fault(file, &options->realm,
                     "realm: write it on one line, with no quote or backslash");
}

static const option rows[] = {
    {"file", OPTION_PATH, offsetof(basic_auth_options, path), .required = true, .may_be_off = true,
     .help = "The users, as `htpasswd` writes them. A change needs no reload. In a route, `off` "
             "turns off the site's check."},
    {"realm", OPTION_TEXT, offsetof(basic_auth_options, realm), .fallback = "Restricted",
     .help = "Names the protected area. A browser keeps one password for each realm."},
};

const option_table basic_auth_option_table = {OPTION_ROWS(basic_auth_options, rows),
                                              .shorthand = "file", .finish = basic_auth_finish};

/* Lies in the request's arena. */
typedef struct sign_in {
    password_wait wait;
    loop_timer deadline;
    span user;
} sign_in;

static step_result challenge(step_call *call, refusal reason) {
    const basic_auth_options *options = call->options;
    memory_arena *arena = &call->req->arena;
    http_reply *reply = refusal_reply(call->req, reason, NULL);
    http_head *head;
    reply_head(reply, &head);
    http_fields_add_named(
        &head->fields, arena, SPAN("WWW-Authenticate"),
        arena_printf(arena, "Basic realm=\"%s\", charset=\"UTF-8\"", options->realm));
    return step_reply(call, reply);
}

/* Sets the attempt's user and password, as views of `decoded`. */
static bool read_credentials(span value, uint8_t decoded[CREDENTIALS_MOST_BYTES + 3],
                             password_attempt *attempt) {
    if (!span_equal_nocase(span_cut(&value, ' '), SPAN("Basic")))
        return false;
    size_t size;
    if (value.size > CREDENTIALS_MOST_BYTES ||
        !password_decode_base64(span_trim(value), decoded, &size))
        return false;
    attempt->password = span_make(decoded, size);
    if (!span_has(attempt->password, ':') || span_has(attempt->password, '\0'))
        return false;
    attempt->user = span_cut(&attempt->password, ':');
    return attempt->password.size <= PASSWORD_MOST_BYTES;
}

static void give_up(loop_timer *deadline) {
    sign_in *self = CONTAINER_OF(deadline, sign_in, deadline);
    password_wait_cancel(&self->wait);
    if (self->wait.verdict == PASSWORD_PENDING)
        self->wait.verdict = PASSWORD_BUSY;
    task_defer(self->wait.resume);
}

static sign_in *sign_in_start(const step_call *call, span authorization) {
    const htpasswd *users = ((const basic_auth_options *)call->options)->users;
    request *req = call->req;
    sign_in *self = ARENA_NEW(&req->arena, sign_in);
    self->wait = (password_wait){.verdict = PASSWORD_WRONG, .resume = call->resume};
    timer_init(&self->deadline, req->loop, give_up);

    uint8_t decoded[CREDENTIALS_MOST_BYTES + 3];
    password_attempt attempt = {.client = &req->remote_addr};
    if (users->decoy_hash && read_credentials(authorization, decoded, &attempt)) {
        const char *hash = htpasswd_find_hash(users, attempt.user);
        attempt.hash = hash ? hash : users->decoy_hash;
        attempt.is_decoy = !hash;
        self->user = arena_copy(&req->arena, attempt.user);
        password_checker_ask(call->context, &attempt, &self->wait);
    }
    OPENSSL_cleanse(decoded, sizeof decoded);
    if (self->wait.verdict == PASSWORD_PENDING)
        timer_set(&self->deadline, LONGEST_WAIT_MS);
    return self;
}

static step_result check_password(step_call *call) {
    request *req = call->req;
    req->is_guarded = true;
    if (!call->state) {
        /* Joining spoils a repeated field, of which an origin might read another line than we do.
         */
        span authorization =
            http_fields_joined(&req->head.fields, &req->arena, http_name_text(HTTP_AUTHORIZATION));
        if (authorization.size == 0)
            return challenge(call, REFUSAL_NO_PASSWORD);
        call->state = sign_in_start(call, authorization);
    }
    sign_in *self = call->state;
    if (self->wait.verdict == PASSWORD_PENDING)
        return STEP_WAIT;
    timer_stop(&self->deadline);
    if (self->wait.verdict == PASSWORD_BUSY)
        return step_refuse(call, REFUSAL_PASSWORDS_BUSY);
    if (self->wait.verdict != PASSWORD_RIGHT)
        return challenge(call, REFUSAL_WRONG_PASSWORD);
    req->user = self->user;
    return STEP_PASS;
}

static void cancel_check(step_call *call) {
    sign_in *self = call->state;
    password_wait_cancel(&self->wait);
    timer_stop(&self->deadline);
}

static bool has_users(const void *options) {
    return ((const basic_auth_options *)options)->path != NULL;
}

const step basic_auth_step = {
    .name = "basic_auth", .run = check_password, .is_enabled = has_users, .cancel = cancel_check};
