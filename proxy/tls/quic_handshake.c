#include "proxy/tls/quic_handshake.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"

#include <openssl/err.h>
#include <pthread.h>

enum { RECORD_HEAD_SIZE = 5, RECORD_CONTENT_MOST = 512 }; /* the least that a peer can agree on */

struct quic_handshake {
    SSL *ssl;
    quic_handshake_sink sink;
    size_t bytes_taken;
    quic_level peer_level;

    /* For the records that we make of the peer's messages above the initial level. */
    EVP_CIPHER_CTX *record_key;
    uint8_t record_iv[QUIC_IV_SIZE];
    uint64_t record_number;

    bool has_failed; /* the key log and the message callback cannot tell OpenSSL so */
    uint8_t alert;
    uint8_t parameters[256];
};

static int handshake_slot; /* of an SSL's extra data; set once */

static void reserve_slot(void) {
    handshake_slot = SSL_get_ex_new_index(0, NULL, NULL, NULL, NULL);
}

static quic_handshake *handshake_of(const SSL *ssl) {
    return SSL_get_ex_data(ssl, handshake_slot);
}

static void fail(quic_handshake *self, int alert) {
    if (!self->has_failed)
        self->alert = (uint8_t)alert;
    self->has_failed = true;
}

/* After the handshake only a server has messages to send: its tickets. */
static bool takes_messages_at(const quic_handshake *self, quic_level level) {
    return level != QUIC_APPLICATION || !SSL_is_server(self->ssl);
}

static void use_secret(quic_handshake *self, quic_level level, bool is_ours,
                       const quic_secret *secret) {
    if (!is_ours)
        self->peer_level = level;
    if (!is_ours && takes_messages_at(self, level)) {
        EVP_CIPHER_CTX_free(self->record_key);
        self->record_key = quic_key_derive(secret, QUIC_SEALS_RECORDS, self->record_iv);
        self->record_number = 0;
    }
    if (!self->sink.take_secret(self->sink.context, level, is_ours, secret))
        fail(self, SSL_AD_INTERNAL_ERROR);
}

/* A line is a label, the client's random and the secret, the last two in hex (RFC 9850). */
static void on_key_log(const SSL *ssl, const char *line) {
    static const struct {
        span label;
        quic_level level;
        bool is_servers;
    } wanted[] = {
        {SPAN_INIT("CLIENT_HANDSHAKE_TRAFFIC_SECRET "), QUIC_HANDSHAKE, false},
        {SPAN_INIT("SERVER_HANDSHAKE_TRAFFIC_SECRET "), QUIC_HANDSHAKE, true},
        {SPAN_INIT("CLIENT_TRAFFIC_SECRET_0 "), QUIC_APPLICATION, false},
        {SPAN_INIT("SERVER_TRAFFIC_SECRET_0 "), QUIC_APPLICATION, true},
    };
    quic_handshake *self = handshake_of(ssl);
    for (size_t i = 0; i < COUNT_OF(wanted) && !self->has_failed; i++) {
        if (!span_starts_with(span_of(line), wanted[i].label))
            continue;
        quic_secret secret = {
            .suite = quic_suite_named(SSL_CIPHER_get_name(SSL_get_pending_cipher(ssl)))};
        size_t size;
        if (secret.suite &&
            OPENSSL_hexstr2buf_ex(secret.bytes, sizeof secret.bytes, &size, strrchr(line, ' ') + 1,
                                  '\0') &&
            size == secret.suite->secret_size)
            use_secret(self, wanted[i].level, wanted[i].is_servers == SSL_is_server(ssl), &secret);
        else
            fail(self, SSL_AD_INTERNAL_ERROR);
        explicit_bzero(&secret, sizeof secret);
    }
}

static quic_level level_of_message(uint8_t type) {
    if (type == SSL3_MT_CLIENT_HELLO || type == SSL3_MT_SERVER_HELLO)
        return QUIC_INITIAL;
    return type == SSL3_MT_NEWSESSION_TICKET ? QUIC_APPLICATION : QUIC_HANDSHAKE;
}

static void on_message(int is_written, int version, int content_type, const void *content,
                       size_t size, SSL *ssl, void *unused) {
    (void)version, (void)unused;
    quic_handshake *self = handshake_of(ssl);
    const uint8_t *bytes = content;
    if (!is_written || self->has_failed)
        return;
    if (content_type == SSL3_RT_HANDSHAKE && size > 0)
        self->sink.send(self->sink.context, level_of_message(bytes[0]), span_make(bytes, size));
    else if (content_type == SSL3_RT_ALERT && size == 2)
        fail(self, bytes[1]);
}

static int on_parameters_wanted(SSL *ssl, unsigned type, unsigned where, const uint8_t **bytes,
                                size_t *size, X509 *certificate, size_t index, int *alert,
                                void *unused) {
    (void)type, (void)where, (void)certificate, (void)index, (void)unused;
    quic_handshake *self = handshake_of(ssl);
    *alert = SSL_AD_INTERNAL_ERROR;
    if (self->has_failed)
        return -1;
    *bytes = self->parameters;
    *size =
        self->sink.write_parameters(self->sink.context, self->parameters, sizeof self->parameters);
    return *size > 0 ? 1 : -1;
}

static int on_parameters(SSL *ssl, unsigned type, unsigned where, const uint8_t *bytes, size_t size,
                         X509 *certificate, size_t index, int *alert, void *unused) {
    (void)type, (void)where, (void)certificate, (void)index, (void)unused;
    quic_handshake *self = handshake_of(ssl);
    *alert = SSL_AD_ILLEGAL_PARAMETER;
    return self->sink.take_parameters(self->sink.context, span_make(bytes, size));
}

static bool keep_usable_suites(SSL_CTX *context) {
    buffer names = {0};
    STACK_OF(SSL_CIPHER) *enabled = SSL_CTX_get_ciphers(context);
    for (int i = 0; i < sk_SSL_CIPHER_num(enabled); i++) {
        const char *name = SSL_CIPHER_get_name(sk_SSL_CIPHER_value(enabled, i));
        if (quic_suite_named(name))
            buffer_printf(&names, "%s%s", buffer_size(&names) > 0 ? ":" : "", name);
    }
    bool done = buffer_size(&names) > 0 && SSL_CTX_set_ciphersuites(context, buffer_text(&names));
    buffer_free(&names);
    return done;
}

bool quic_handshake_prepare(SSL_CTX *context) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, reserve_slot);
    SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION);
    SSL_CTX_clear_options(context, SSL_OP_ENABLE_MIDDLEBOX_COMPAT); /* RFC 9001 §8.4 */
    SSL_CTX_set_read_ahead(context, 0); /* so that what OpenSSL has not read stays in its BIO */
    SSL_CTX_set_keylog_callback(context, on_key_log);
    SSL_CTX_set_msg_callback(context, on_message);
    ASSERT(SSL_CTX_add_custom_ext(context, QUIC_PARAMETERS_EXTENSION,
                                  SSL_EXT_CLIENT_HELLO | SSL_EXT_TLS1_3_ENCRYPTED_EXTENSIONS,
                                  on_parameters_wanted, NULL, NULL, on_parameters, NULL));
    return keep_usable_suites(context);
}

quic_handshake *quic_handshake_create(SSL *ssl, const quic_handshake_sink *sink) {
    quic_handshake *self = NEW(quic_handshake);
    *self = (quic_handshake){.ssl = ssl, .sink = *sink};
    SSL_set_bio(ssl, memory_checked(BIO_new(BIO_s_mem())), memory_checked(BIO_new(BIO_s_null())));
    ASSERT(SSL_set_ex_data(ssl, handshake_slot, self));
    return self;
}

void quic_handshake_free(quic_handshake *self) {
    if (!self)
        return;
    EVP_CIPHER_CTX_free(self->record_key);
    memory_free_secret(self, sizeof *self);
}

/* RFC 8446 §5.1 and §5.2 */
static void queue_record(quic_handshake *self, span content) {
    uint8_t record[RECORD_HEAD_SIZE + RECORD_CONTENT_MOST + 1 + QUIC_TAG_SIZE];
    uint8_t *inside = record + RECORD_HEAD_SIZE;
    size_t size = content.size + (self->record_key ? 1 + QUIC_TAG_SIZE : 0);
    record[0] = self->record_key ? SSL3_RT_APPLICATION_DATA : SSL3_RT_HANDSHAKE;
    integer_store(record + 1, TLS1_2_VERSION, 2);
    integer_store(record + 3, size, 2);
    memcpy(inside, content.data, content.size);
    if (self->record_key) {
        uint8_t nonce[QUIC_IV_SIZE];
        quic_nonce(self->record_iv, self->record_number++, nonce);
        inside[content.size] = SSL3_RT_HANDSHAKE;
        quic_key_seal(self->record_key, nonce, span_make(record, RECORD_HEAD_SIZE),
                      span_make(inside, content.size + 1), inside);
    }
    if (BIO_write(SSL_get_rbio(self->ssl), record, (int)(RECORD_HEAD_SIZE + size)) <= 0)
        memory_fail();
}

void quic_handshake_take(quic_handshake *self, quic_level level, span bytes) {
    self->bytes_taken += bytes.size;
    if (level != self->peer_level || !takes_messages_at(self, level)) /* RFC 9001 §4.1.3 */
        fail(self, SSL_AD_UNEXPECTED_MESSAGE);
    if (self->bytes_taken > QUIC_HANDSHAKE_MOST_BYTES)
        fail(self, SSL_AD_RECORD_OVERFLOW);
    while (bytes.size > 0 && !self->has_failed) {
        span content = span_first(bytes, RECORD_CONTENT_MOST);
        queue_record(self, content);
        bytes = span_after(bytes, content.size);
    }
}

static io_status read_tickets(quic_handshake *self) {
    char unused;
    if (SSL_get_error(self->ssl, SSL_read(self->ssl, &unused, 1)) != SSL_ERROR_WANT_READ)
        fail(self, SSL_AD_UNEXPECTED_MESSAGE);
    return self->has_failed ? IO_FAILED : IO_OK;
}

io_status quic_handshake_run(quic_handshake *self) {
    if (self->has_failed)
        return IO_FAILED;
    if (SSL_is_init_finished(self->ssl) && !SSL_is_server(self->ssl))
        return read_tickets(self);
    int result = SSL_do_handshake(self->ssl);
    if (result == 1 && BIO_pending(SSL_get_rbio(self->ssl)) > 0)
        fail(self, SSL_AD_UNEXPECTED_MESSAGE);
    int reason = SSL_get_error(self->ssl, result);
    if (result != 1 && reason != SSL_ERROR_WANT_READ && reason != SSL_ERROR_WANT_CLIENT_HELLO_CB)
        fail(self, SSL_AD_INTERNAL_ERROR);
    if (self->has_failed)
        return IO_FAILED;
    return result == 1 ? IO_OK : IO_WAIT;
}

uint8_t quic_handshake_alert(const quic_handshake *self) {
    return self->alert;
}
