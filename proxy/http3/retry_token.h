/* The tokens of Retry packets (RFC 9000 §8.1.2). A client that returns one has shown that it can
 * receive at its address. No I/O. Belongs to one thread. */
#pragma once

#include "base/net/address.h"
#include "proxy/tls/quic_keys.h"

enum {
    RETRY_ID_MOST = 20,
    RETRY_TOKEN_MOST = 4 + QUIC_IV_SIZE + 8 + RETRY_ID_MOST + QUIC_TAG_SIZE,
    RETRY_TOKEN_LIFETIME_MS = 10000,
};

typedef struct retry_keys {
    EVP_CIPHER_CTX *seal, *open;
} retry_keys;

/* `secret` has 16 bytes or more. */
retry_keys retry_keys_create(span secret);
void retry_keys_free(retry_keys *keys);

/* What a token is good for. */
typedef struct retry_terms {
    const address *client;
    span retry_id; /* the Retry's source ID, which the client's next packets are sent to */
    uint64_t now_ms;
} retry_terms;

typedef struct retry_bytes {
    uint8_t bytes[RETRY_TOKEN_MOST];
} retry_bytes;

/* `original_id` is the destination ID of the client's first packet. Returns a view of `out`. */
span retry_token_make(const retry_keys *keys, const retry_terms *terms, span original_id,
                      retry_bytes *out);

typedef enum retry_verdict {
    RETRY_TOKEN_ABSENT, /* or of another kind, which a server that was here before may have given */
    RETRY_TOKEN_INVALID,
    RETRY_TOKEN_VALID,
} retry_verdict;

/* If it is valid, `*original_id` is a view of `out`. */
retry_verdict retry_token_check(const retry_keys *keys, const retry_terms *terms, span token,
                                retry_bytes *out, span *original_id);
