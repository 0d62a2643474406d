#include "proxy/http3/protection.h"

#include "base/core/memory.h"
#include "base/core/random.h"

#include <openssl/evp.h>

/* ngtcp2 gives the decrypting callback nothing but the key, so that has to name its connection. */
typedef struct packet_key {
    EVP_CIPHER_CTX *cipher;
    quic_protection *owner;
    uint8_t iv[QUIC_IV_SIZE];
} packet_key;

/* All that protects one direction at one level. */
typedef struct key_set {
    ngtcp2_crypto_aead_ctx packets;
    ngtcp2_crypto_cipher_ctx headers;
    uint8_t iv[QUIC_IV_SIZE];
} key_set;

static ngtcp2_crypto_ctx describe(const quic_suite *suite) {
    return (ngtcp2_crypto_ctx){.aead = {(void *)suite, QUIC_TAG_SIZE},
                               .md = {(void *)suite},
                               .hp = {(void *)suite},
                               .max_encryption = suite->most_sealed,
                               .max_decryption_failure = suite->most_forged};
}

static ngtcp2_crypto_aead_ctx derive_packet_key(quic_protection *self, const quic_secret *secret,
                                                bool is_ours, uint8_t iv[QUIC_IV_SIZE]) {
    packet_key *key = NEW(packet_key);
    key->cipher = quic_key_derive(secret, is_ours ? QUIC_SEALS_PACKETS : QUIC_OPENS_PACKETS, iv);
    key->owner = self;
    memcpy(key->iv, iv, QUIC_IV_SIZE);
    return (ngtcp2_crypto_aead_ctx){key};
}

static key_set derive_keys(quic_protection *self, const quic_secret *secret, bool is_ours) {
    key_set keys = {.headers = {quic_header_key_derive(secret)}};
    keys.packets = derive_packet_key(self, secret, is_ours, keys.iv);
    return keys;
}

static void free_packet_key(ngtcp2_conn *conn, ngtcp2_crypto_aead_ctx *context, void *unused) {
    (void)conn, (void)unused;
    packet_key *key = context->native_handle;
    if (key)
        EVP_CIPHER_CTX_free(key->cipher);
    free(key);
}

static void free_header_key(ngtcp2_conn *conn, ngtcp2_crypto_cipher_ctx *context, void *unused) {
    (void)conn, (void)unused;
    EVP_CIPHER_CTX_free(context->native_handle);
}

static void free_keys(key_set *keys) {
    free_packet_key(NULL, &keys->packets, NULL);
    free_header_key(NULL, &keys->headers, NULL);
}

static int seal_packet(uint8_t *into, const ngtcp2_crypto_aead *aead,
                       const ngtcp2_crypto_aead_ctx *context, const uint8_t *plain, size_t size,
                       const uint8_t *nonce, size_t nonce_size, const uint8_t *header,
                       size_t header_size) {
    (void)aead, (void)nonce_size;
    const packet_key *key = context->native_handle;
    quic_key_seal(key->cipher, nonce, span_make(header, header_size), span_make(plain, size), into);
    return 0;
}

/* RFC 9000 §17.2. There are no keys for 0-RTT packets. */
static packet_space space_of(const uint8_t *header) {
    enum { LONG_HEADER_BIT = 0x80, TYPE_BITS = 0x30 };
    if (!(header[0] & LONG_HEADER_BIT))
        return SPACE_APPLICATION;
    return header[0] & TYPE_BITS ? SPACE_HANDSHAKE : SPACE_INITIAL;
}

/* The header has only the number's last bytes, but the nonce has all of it (RFC 9001 §5.3). */
static uint64_t number_of(const packet_key *key, const uint8_t *nonce) {
    uint64_t number = 0;
    for (size_t i = QUIC_IV_SIZE - sizeof number; i < QUIC_IV_SIZE; i++)
        number = number << 8 | (uint8_t)(nonce[i] ^ key->iv[i]);
    return number;
}

static int open_packet(uint8_t *into, const ngtcp2_crypto_aead *aead,
                       const ngtcp2_crypto_aead_ctx *context, const uint8_t *sealed, size_t size,
                       const uint8_t *nonce, size_t nonce_size, const uint8_t *header,
                       size_t header_size) {
    (void)aead, (void)nonce_size;
    const packet_key *key = context->native_handle;
    quic_protection *self = key->owner;
    if (!quic_key_open(key->cipher, nonce, span_make(header, header_size), span_make(sealed, size),
                       into))
        return NGTCP2_ERR_DECRYPT;
    self->packets_opened++;
    if (!ngtcp2_conn_is_server(self->conn))
        return 0;
    decrypted_packet packet = {space_of(header), number_of(key, nonce), self->is_on_new_path, into,
                               size - QUIC_TAG_SIZE};
    guard_verdict verdict = frame_guard_check(&self->guard, &packet, loop_now_ms(self->loop));
    if (verdict == GUARD_PASSED || verdict == GUARD_DROPPED)
        return verdict == GUARD_PASSED ? 0 : NGTCP2_ERR_DECRYPT;
    static const uint64_t errors[] = {[GUARD_MALFORMED] = NGTCP2_FRAME_ENCODING_ERROR,
                                      [GUARD_FLOOD] = NGTCP2_PROTOCOL_VIOLATION,
                                      [GUARD_CANNOT_MIGRATE] = NGTCP2_INTERNAL_ERROR};
    self->verdict = verdict;
    self->error = errors[verdict];
    return NGTCP2_ERR_CALLBACK_FAILURE;
}

static int mask_header(uint8_t *mask, const ngtcp2_crypto_cipher *cipher,
                       const ngtcp2_crypto_cipher_ctx *context, const uint8_t *sample) {
    (void)cipher;
    quic_header_mask(context->native_handle, sample, mask);
    return 0;
}

static int on_first_packet(ngtcp2_conn *conn, const ngtcp2_cid *id, void *context) {
    quic_secret client, server;
    quic_initial_secrets(quic_id_span(id), &client, &server);
    bool is_server = ngtcp2_conn_is_server(conn);
    key_set theirs = derive_keys(context, is_server ? &client : &server, false),
            ours = derive_keys(context, is_server ? &server : &client, true);
    ngtcp2_crypto_ctx description = describe(quic_initial_suite);
    ngtcp2_conn_set_initial_crypto_ctx(conn, &description);
    if (ngtcp2_conn_install_initial_key(conn, &theirs.packets, theirs.iv, &theirs.headers,
                                        &ours.packets, ours.iv, &ours.headers, QUIC_IV_SIZE) != 0)
        memory_fail();
    return 0;
}

static int on_client_start(ngtcp2_conn *conn, void *context) {
    packet_key *key = NEW(packet_key);
    key->cipher = quic_key_from_bytes(quic_initial_suite, NGTCP2_RETRY_KEY_V1, true);
    ngtcp2_crypto_ctx description = describe(quic_initial_suite);
    ngtcp2_conn_set_retry_aead(conn, &description.aead, &(ngtcp2_crypto_aead_ctx){key});
    return on_first_packet(conn, ngtcp2_conn_get_dcid(conn), context);
}

static int on_retry(ngtcp2_conn *conn, const ngtcp2_pkt_hd *header, void *context) {
    return on_first_packet(conn, &header->scid, context);
}

static ngtcp2_crypto_aead_ctx update_one_key(quic_protection *self, bool is_ours,
                                             const uint8_t *old_bytes, uint8_t *new_bytes,
                                             uint8_t *iv) {
    quic_secret secret = {.suite = self->suite};
    memcpy(secret.bytes, old_bytes, self->suite->secret_size);
    secret = quic_secret_next(&secret);
    memcpy(new_bytes, secret.bytes, self->suite->secret_size);
    ngtcp2_crypto_aead_ctx key = derive_packet_key(self, &secret, is_ours, iv);
    explicit_bzero(&secret, sizeof secret);
    return key;
}

static int on_key_update(ngtcp2_conn *conn, uint8_t *their_secret, uint8_t *our_secret,
                         ngtcp2_crypto_aead_ctx *their_key, uint8_t *their_iv,
                         ngtcp2_crypto_aead_ctx *our_key, uint8_t *our_iv,
                         const uint8_t *their_old_secret, const uint8_t *our_old_secret,
                         size_t secret_size, void *context) {
    (void)conn, (void)secret_size;
    *their_key = update_one_key(context, false, their_old_secret, their_secret, their_iv);
    *our_key = update_one_key(context, true, our_old_secret, our_secret, our_iv);
    return 0;
}

/* Installing a key fails only for want of memory. */
static bool take_secret(void *context, quic_level level, bool is_ours, const quic_secret *secret) {
    quic_protection *self = context;
    self->suite = secret->suite;
    ngtcp2_crypto_ctx description = describe(secret->suite);
    ngtcp2_conn_set_crypto_ctx(self->conn, &description);
    key_set keys = derive_keys(self, secret, is_ours);
    int error;
    if (level == QUIC_HANDSHAKE)
        error =
            (is_ours ? ngtcp2_conn_install_tx_handshake_key : ngtcp2_conn_install_rx_handshake_key)(
                self->conn, &keys.packets, keys.iv, QUIC_IV_SIZE, &keys.headers);
    else
        error = (is_ours ? ngtcp2_conn_install_tx_key : ngtcp2_conn_install_rx_key)(
            self->conn, secret->bytes, secret->suite->secret_size, &keys.packets, keys.iv,
            QUIC_IV_SIZE, &keys.headers);
    if (error)
        memory_fail();
    return true;
}

static void submit(quic_protection *self, ngtcp2_encryption_level level, span bytes) {
    if (ngtcp2_conn_submit_crypto_data(self->conn, level, (const uint8_t *)bytes.data, bytes.size))
        memory_fail();
}

static void send_message(void *context, quic_level level, span message) {
    quic_protection *self = context;
    if (level == QUIC_APPLICATION)
        buffer_append(&self->ticket, message);
    else if (level == QUIC_HANDSHAKE)
        submit(self, NGTCP2_ENCRYPTION_LEVEL_HANDSHAKE, message);
    else
        submit(self, NGTCP2_ENCRYPTION_LEVEL_INITIAL, message);
}

static bool take_parameters(void *context, span encoded) {
    quic_protection *self = context;
    if (ngtcp2_conn_decode_and_set_remote_transport_params(
            self->conn, (const uint8_t *)encoded.data, encoded.size) == 0)
        return true;
    self->error = NGTCP2_TRANSPORT_PARAMETER_ERROR;
    return false;
}

static size_t write_parameters(void *context, uint8_t *into, size_t room) {
    const quic_protection *self = context;
    ngtcp2_ssize size = ngtcp2_conn_encode_local_transport_params(self->conn, into, room);
    return size > 0 ? (size_t)size : 0;
}

quic_handshake_sink protection_sink(quic_protection *self) {
    return (quic_handshake_sink){take_secret, send_message, take_parameters, write_parameters,
                                 self};
}

static bool advance(quic_protection *self, quic_level level, span bytes) {
    uint8_t alert;
    io_status status = tls_quic_advance(self->tls, level, bytes, &alert);
    if (status == IO_FAILED && self->error == 0)
        self->error = NGTCP2_CRYPTO_ERROR | alert;
    if (status == IO_OK && !self->is_complete) {
        self->is_complete = true;
        ngtcp2_conn_tls_handshake_completed(self->conn);
    }
    return status != IO_FAILED;
}

quic_level protection_level(ngtcp2_encryption_level level) {
    if (level == NGTCP2_ENCRYPTION_LEVEL_INITIAL)
        return QUIC_INITIAL;
    return level == NGTCP2_ENCRYPTION_LEVEL_HANDSHAKE ? QUIC_HANDSHAKE : QUIC_APPLICATION;
}

static int on_handshake_bytes(ngtcp2_conn *conn, ngtcp2_encryption_level level, uint64_t offset,
                              const uint8_t *bytes, size_t size, void *context) {
    (void)conn, (void)offset;
    bool goes_on = advance(context, protection_level(level), span_make(bytes, size));
    return goes_on ? 0 : NGTCP2_ERR_CALLBACK_FAILURE;
}

bool protection_resume(quic_protection *self) {
    if (!self->suite) /* only a hello can pause */
        return advance(self, QUIC_INITIAL, SPAN(""));
    if (buffer_size(&self->ticket) > 0 && !tls_quic_is_held(self->tls)) {
        submit(self, NGTCP2_ENCRYPTION_LEVEL_1RTT, buffer_span(&self->ticket));
        buffer_free(&self->ticket);
    }
    return true;
}

static void on_random_wanted(uint8_t *into, size_t size, const ngtcp2_rand_ctx *unused) {
    (void)unused;
    random_secure(into, size);
}

static int on_challenge_wanted(ngtcp2_conn *conn, uint8_t *into, void *context) {
    (void)conn, (void)context;
    random_secure(into, NGTCP2_PATH_CHALLENGE_DATALEN);
    return 0;
}

void protection_set_callbacks(ngtcp2_callbacks *callbacks) {
    callbacks->rand = on_random_wanted;
    callbacks->get_path_challenge_data = on_challenge_wanted;
    callbacks->client_initial = on_client_start;
    callbacks->recv_retry = on_retry;
    callbacks->recv_client_initial = on_first_packet;
    callbacks->recv_crypto_data = on_handshake_bytes;
    callbacks->encrypt = seal_packet;
    callbacks->decrypt = open_packet;
    callbacks->hp_mask = mask_header;
    callbacks->update_key = on_key_update;
    callbacks->delete_crypto_aead_ctx = free_packet_key;
    callbacks->delete_crypto_cipher_ctx = free_header_key;
}

void protection_free(quic_protection *self) {
    buffer_free(&self->ticket);
}

static span written(const uint8_t *into, ngtcp2_ssize size) {
    return span_make(into, size > 0 ? (size_t)size : 0);
}

span protection_write_retry(uint8_t *into, size_t room, const ngtcp2_pkt_hd *header,
                            const ngtcp2_cid *our_id, span token) {
    packet_key key = {.cipher = quic_key_from_bytes(quic_initial_suite, NGTCP2_RETRY_KEY_V1, true)};
    ngtcp2_crypto_ctx description = describe(quic_initial_suite);
    ngtcp2_ssize size =
        ngtcp2_pkt_write_retry(into, room, header->version, &header->scid, our_id, &header->dcid,
                               (const uint8_t *)token.data, token.size, seal_packet,
                               &description.aead, &(ngtcp2_crypto_aead_ctx){&key});
    EVP_CIPHER_CTX_free(key.cipher);
    return written(into, size);
}

span protection_write_refusal(uint8_t *into, size_t room, const ngtcp2_pkt_hd *header,
                              uint64_t error) {
    quic_secret client, server;
    quic_initial_secrets(quic_id_span(&header->dcid), &client, &server);
    key_set keys = derive_keys(NULL, &server, true);
    ngtcp2_crypto_ctx description = describe(quic_initial_suite);
    ngtcp2_ssize size = ngtcp2_pkt_write_connection_close(
        into, room, header->version, &header->scid, &header->dcid, error, NULL, 0, seal_packet,
        &description.aead, &keys.packets, keys.iv, mask_header, &description.hp, &keys.headers);
    free_keys(&keys);
    return written(into, size);
}
