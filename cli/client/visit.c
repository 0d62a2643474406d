#include "cli/client/visit.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/units.h"
#include "base/http/http1_reader.h"
#include "base/http/url.h"
#include "base/net/resolver.h"
#include "base/net/socket.h"
#include "cli/client/visit_private.h"
#include "cli/terminal/interrupt.h"

#include <errno.h>
#include <openssl/err.h>
#include <poll.h>
#include <unistd.h>

enum { READ_SIZE = 4096, LEAST_TICKET_WAIT_MS = 250 };

const char *const mechanism_names[] = {"tls1.2-id", "tls1.2-ticket", "tls1.3", NULL};

typedef struct connection {
    const visitor *client;
    visit_result *result;
    int fd;
    SSL *tls;
    uint64_t deadline_ms;
    bool timed_out, peer_finished;
    buffer in;
} connection;

const char *visitor_take_tls_error(void) {
    unsigned long error = ERR_get_error();
    const char *reason =
        ERR_SYSTEM_ERROR(error) ? strerror(ERR_GET_REASON(error)) : ERR_reason_error_string(error);
    ERR_clear_error();
    return reason ? reason : "unknown error";
}

/* Keeps a copy, because OpenSSL spoils a session whose connection ends badly. */
static int keep_session(SSL *tls, SSL_SESSION *session) {
    visit_result *result = SSL_get_app_data(tls);
    SSL_SESSION_free(result->session);
    result->session = SSL_SESSION_dup(session);
    return 0;
}

static bool load_files(SSL_CTX *context, const visitor_options *options, fault *why) {
    if (options->ca_file) {
        SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
        if (!SSL_CTX_load_verify_file(context, options->ca_file))
            return fault_set(why, "cannot load %s: %s", options->ca_file, visitor_take_tls_error());
    }
    if (!options->cert_file)
        return true;

    const char *key_file = options->key_file ? options->key_file : options->cert_file;
    SSL_CTX_set_default_passwd_cb_userdata(context, ""); /* never prompt */
    if (!SSL_CTX_use_certificate_chain_file(context, options->cert_file))
        return fault_set(why, "cannot load a PEM certificate from %s: %s", options->cert_file,
                         visitor_take_tls_error());
    if (!SSL_CTX_use_PrivateKey_file(context, key_file, SSL_FILETYPE_PEM) ||
        !SSL_CTX_check_private_key(context))
        return fault_set(why, "cannot load the certificate's unencrypted PEM key from %s: %s",
                         key_file, visitor_take_tls_error());
    return true;
}

/* RFC 6066 §3: no final dot. */
static bool set_server_name(visitor *client, const char *written, fault *why) {
    span name = span_without_suffix(span_of(written), SPAN("."));
    span host;
    uint16_t port;
    if (!url_split_authority(name, &host, &port) || host.size != name.size)
        return fault_set(why, "'%.80s' is not a host name; write one like example.com", written);
    memcpy(client->server_name, name.data, name.size);
    return true;
}

visitor *visitor_create(const visitor_options *options, fault *why) {
    visitor *client = NEW(visitor);
    OSSL_LIB_CTX *library = memory_checked(OSSL_LIB_CTX_new());
    SSL_CTX *context = memory_checked(SSL_CTX_new_ex(library, NULL, TLS_client_method()));
    *client = (visitor){library, context, .timeout_ms = options->timeout_ms};

    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_CLIENT | SSL_SESS_CACHE_NO_INTERNAL);
    SSL_CTX_sess_set_new_cb(context, keep_session);
    SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF);
    /* The groups that browsers offer, in their order. */
    if (!SSL_CTX_set1_groups_list(context, "X25519:P-256:P-384"))
        ERR_clear_error();
    if ((options->server_name && !set_server_name(client, options->server_name, why)) ||
        !load_files(context, options, why)) {
        visitor_destroy(client);
        return NULL;
    }
    return client;
}

void visitor_destroy(visitor *client) {
    if (!client)
        return;
    SSL_CTX_free(client->context);
    OSSL_LIB_CTX_free(client->library);
    free(client);
}

bool visitor_wait(int fd, short events, uint64_t until_ms) {
    struct pollfd watched = {.fd = fd, .events = events};
    while (!interrupt_is_pending()) {
        uint64_t now_ms = clock_monotonic_ms();
        uint64_t left_ms = until_ms - MIN(now_ms, until_ms);
        if (poll(&watched, 1, (int)MIN(left_ms, INTERRUPT_POLL_MS)) > 0)
            return true;
        if (left_ms == 0)
            break;
    }
    return false;
}

static bool wait_for(connection *self, short events) {
    if (visitor_wait(self->fd, events, self->deadline_ms))
        return true;
    self->timed_out = true;
    return fault_set(&self->result->why, "no answer within %s",
                     units_format_duration(self->client->timeout_ms).text);
}

/* After a TLS call that returned `code`: whether to make it again. */
static bool wait_to_retry(connection *self, int code) {
    int cause = errno;
    fault *why = &self->result->why;
    switch (SSL_get_error(self->tls, code)) {
    case SSL_ERROR_WANT_READ:
        return wait_for(self, POLLIN);
    case SSL_ERROR_WANT_WRITE:
        return wait_for(self, POLLOUT);
    case SSL_ERROR_ZERO_RETURN:
        self->peer_finished = true;
        return fault_set(why, "the server closed the connection");
    case SSL_ERROR_SYSCALL:
        return fault_set(why, "%s", cause ? strerror(cause) : "the server closed the connection");
    default:
        return fault_set(why, "%s", visitor_take_tls_error());
    }
}

static bool open_socket(connection *self, const address *to) {
    self->fd = socket_connect(to);
    if (self->fd >= 0 && !wait_for(self, POLLOUT))
        return false;
    int error = self->fd < 0 ? errno : socket_error(self->fd);
    return error == 0 || fault_set(&self->result->why, "%s", strerror(error));
}

SSL *visitor_start_tls(const visitor *client, const visit_plan *plan, visit_result *result) {
    SSL *tls = memory_checked(SSL_new(client->context));
    int version = plan->resume_by == MECHANISM_TLS13 ? TLS1_3_VERSION : TLS1_2_VERSION;
    SSL_set_min_proto_version(tls, version);
    SSL_set_max_proto_version(tls, version);
    if (plan->resume_by == MECHANISM_TLS12_ID)
        SSL_set_options(tls, SSL_OP_NO_TICKET);
    if (client->server_name[0])
        SSL_set_tlsext_host_name(tls, client->server_name);
    if (plan->offer) {
        SSL_SESSION *copy = memory_checked(SSL_SESSION_dup(plan->offer));
        SSL_set_session(tls, copy);
        SSL_SESSION_free(copy);
    }
    SSL_set_app_data(tls, result);
    return tls;
}

static bool shake_hands(connection *self, const visit_plan *plan) {
    SSL *tls = self->tls = visitor_start_tls(self->client, plan, self->result);
    SSL_set_fd(tls, self->fd);

    int code;
    while ((code = SSL_connect(tls)) <= 0)
        if (!wait_to_retry(self, code))
            return false;
    self->result->shook_hands = true;
    self->result->resumed = SSL_session_reused(tls);
    return true;
}

static bool send_request(connection *self, const char *method, const char *path,
                         const address *to) {
    buffer request = {0};
    address_text host = address_format(to);
    buffer_printf(
        &request, "%s %s HTTP/1.1\r\nHost: %s\r\nUser-Agent: tlsfarm\r\nConnection: close\r\n\r\n",
        method, path, self->client->server_name[0] ? self->client->server_name : host.text);
    int code;
    do
        code = SSL_write(self->tls, buffer_text(&request), (int)buffer_size(&request));
    while (code <= 0 && wait_to_retry(self, code));
    buffer_free(&request);
    return code > 0;
}

static bool receive(connection *self) {
    int code;
    while ((code = SSL_read(self->tls, buffer_reserve(&self->in, READ_SIZE), READ_SIZE)) <= 0)
        if (!wait_to_retry(self, code))
            return false;
    buffer_commit(&self->in, (size_t)code);
    return true;
}

static bool read_head(connection *self, http1_reader *reader, memory_arena *arena) {
    static const http1_limits limits = {.head_bytes = 128 * KIB, .field_count = 1000};
    http_head head = {0};
    while (head.status < 200) {
        http1_reader_start_response(reader, &limits, arena, false);
        http1_status status;
        while ((status = http1_read_head(reader, &self->in, &head)) == HTTP1_MORE)
            if (!receive(self))
                return false;
        if (status != HTTP1_OK)
            return fault_set(&self->result->why, "the reply is not HTTP: %s", reader->problem);
    }
    span name = http_fields_joined(&head.fields, arena, SPAN(VISIT_SERVER_FIELD));
    snprintf(self->result->served_by, sizeof self->result->served_by, "%.*s", SPAN_ARG(name));
    span error = http_fields_get(&head.fields, HTTP_PROXY_STATUS);
    snprintf(self->result->proxy_status, sizeof self->result->proxy_status, "%.*s",
             SPAN_ARG(error));
    self->result->status = head.status;
    return true;
}

static bool read_body(connection *self, http1_reader *reader) {
    for (;;) {
        span bytes;
        http1_status status = http1_read_body(reader, &self->in, &bytes);
        if (status == HTTP1_END)
            return true;
        if (status == HTTP1_OK)
            http1_consume_body(reader, &self->in, bytes.size);
        else if (status != HTTP1_MORE)
            return fault_set(&self->result->why, "the body is broken: %s", reader->problem);
        else if (!receive(self))
            return self->peer_finished && reader->framing == HTTP1_UNTIL_CLOSE;
    }
}

static bool exchange(connection *self, const visit_plan *plan) {
    memory_arena arena = {0};
    http1_reader reader;
    bool whole = send_request(self, "GET", plan->path, &plan->to) &&
                 read_head(self, &reader, &arena) &&
                 (plan->depth == VISIT_HEAD || read_body(self, &reader));
    arena_free(&arena);
    return whole;
}

static void read_until_ticket(connection *self) {
    char ignored[READ_SIZE];
    while (clock_monotonic_ms() <= self->deadline_ms) {
        int code = SSL_read(self->tls, ignored, sizeof ignored);
        if (self->result->session || (code <= 0 && !wait_to_retry(self, code)))
            return;
    }
}

/* TLS 1.3 tickets follow the handshake, and some servers send them only with their first data.
 * False if the server turns out to have refused the handshake, as for a missing certificate. */
static bool await_ticket(connection *self, const visit_plan *plan, uint64_t handshake_ms) {
    uint64_t patience_ms = MAX(2 * handshake_ms, LEAST_TICKET_WAIT_MS);
    uint64_t deadline_ms = self->deadline_ms;
    self->deadline_ms = MIN(clock_monotonic_ms() + patience_ms, deadline_ms);
    read_until_ticket(self);
    if (!self->result->session && self->timed_out) {
        self->timed_out = false;
        self->deadline_ms = deadline_ms;
        if (send_request(self, "HEAD", "/", &plan->to))
            read_until_ticket(self);
    }
    bool refused = !self->result->session && !self->timed_out && !self->peer_finished;
    self->timed_out = false;
    return !refused;
}

static visit_outcome converse(connection *self, const visit_plan *plan) {
    uint64_t start_ms = clock_monotonic_ms();
    self->deadline_ms = start_ms + self->client->timeout_ms;
    if (!open_socket(self, &plan->to))
        return VISIT_UNREACHABLE;
    if (!shake_hands(self, plan))
        return self->timed_out ? VISIT_TIMED_OUT : VISIT_REFUSED;

    if (plan->depth == VISIT_SESSION && plan->resume_by == MECHANISM_TLS13 &&
        !await_ticket(self, plan, clock_monotonic_ms() - start_ms))
        return VISIT_REFUSED;
    if (plan->depth >= VISIT_HEAD && !exchange(self, plan))
        return self->timed_out ? VISIT_TIMED_OUT : VISIT_CUT_SHORT;

    /* Many servers forget the session of a connection that ends with no close_notify. */
    SSL_shutdown(self->tls);
    return VISIT_DONE;
}

visit_result visit_make(const visitor *client, const visit_plan *plan) {
    visit_result result = {0};
    connection self = {.client = client, .result = &result, .fd = -1};
    result.outcome = converse(&self, plan);

    if (result.session && !SSL_SESSION_is_resumable(result.session)) {
        SSL_SESSION_free(result.session);
        result.session = NULL;
    }
    SSL_free(self.tls);
    ERR_clear_error();
    if (self.fd >= 0)
        close(self.fd);
    buffer_free(&self.in);
    return result;
}

bool visit_find_listener(const endpoint *name, uint64_t timeout_ms, address *found, fault *why) {
    resolved reply;
    *found = (address){0};
    if (!resolver_lookup(name, &reply, why))
        return false;

    visit_result result = {0};
    for (size_t i = 0; i < reply.count; i++) {
        connection self = {&(visitor){.timeout_ms = timeout_ms}, &result,
                           .deadline_ms = clock_monotonic_ms() + timeout_ms};
        bool listens = open_socket(&self, &reply.items[i]);
        if (self.fd >= 0)
            close(self.fd);
        if (listens || i == 0)
            *found = reply.items[i];
        if (listens)
            return true;
    }
    return fault_set(why, "cannot connect to %s: %s", endpoint_format(name).text, result.why.text);
}
