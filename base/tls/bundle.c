#include "base/tls/bundle.h"

#include "base/core/memory.h"
#include "base/system/file.h"
#include "base/tls/memory.h"
#include "base/tls/pem.h"

#include <openssl/decoder.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/pkcs12.h>
#include <openssl/x509v3.h>

#define FILE_LIMIT (64 * MIB) /* CRLs can be large */

/* Repeats are sought, and keys matched, by trying every pair. */
enum { MOST_CERTIFICATES = 4096, MOST_CRLS = 4096, MOST_KEYS = 16 };

typedef struct cached_issuer {
    hash_entry entry;
    X509 *certificate;
    char encoding[];
} cached_issuer;

typedef struct reading {
    bundle *found;
    const bundle_request *request;
    bundle_cache *cache;
    fault *why;
} reading;

typedef enum outcome { TAKEN, NOT_THIS_KIND, REFUSED } outcome;

/* Each tries to read DER as one kind of thing. */
typedef outcome der_parser(reading *job, span der);

void bundle_cache_free(bundle_cache *cache) {
    HASH_MAP_EACH (entry, &cache->issuers) {
        cached_issuer *issuer = CONTAINER_OF(entry, cached_issuer, entry);
        X509_free(issuer->certificate);
        free(issuer);
    }
    hash_map_free(&cache->issuers);
    OSSL_DECODER_CTX_free(cache->key_decoder);
}

static void add_certificate(reading *job, X509 *certificate) {
    ASSERT(X509_add_cert(job->found->certificates, certificate, X509_ADD_FLAG_UP_REF));
}

static void add_key(reading *job, EVP_PKEY *key) {
    bundle *found = job->found;
    ARRAY_APPEND(found->keys, key);
}

static outcome take_certificate(reading *job, span der) {
    bundle_cache *cache = job->cache;
    hash_entry *known = hash_map_find(&cache->issuers, der);
    if (known) {
        add_certificate(job, CONTAINER_OF(known, cached_issuer, entry)->certificate);
        return TAKEN;
    }
    const uint8_t *at = (const uint8_t *)der.data;
    X509 *certificate = d2i_X509_AUX(NULL, &at, (long)der.size);
    if (!certificate || !X509_get0_pubkey(certificate)) {
        X509_free(certificate);
        return NOT_THIS_KIND;
    }
    add_certificate(job, certificate);
    if ((X509_get_extension_flags(certificate) & (EXFLAG_CA | EXFLAG_SI)) == EXFLAG_CA) {
        cached_issuer *issuer = memory_zeroed(1, sizeof *issuer + der.size);
        issuer->certificate = certificate;
        memcpy(issuer->encoding, der.data, der.size);
        hash_map_insert(&cache->issuers, &issuer->entry, span_make(issuer->encoding, der.size));
    } else {
        X509_free(certificate);
    }
    return TAKEN;
}

static outcome take_crl(reading *job, span der) {
    const uint8_t *at = (const uint8_t *)der.data;
    X509_CRL *crl = d2i_X509_CRL(NULL, &at, (long)der.size);
    if (!crl)
        return NOT_THIS_KIND;
    ASSERT(sk_X509_CRL_push(job->found->crls, crl));
    return TAKEN;
}

static outcome take_pkcs7(reading *job, span der) {
    const uint8_t *at = (const uint8_t *)der.data;
    PKCS7 *message = d2i_PKCS7(NULL, &at, (long)der.size);
    bool holds_certificates = message && PKCS7_type_is_signed(message) && message->d.sign;
    for (int i = 0; holds_certificates && i < sk_X509_num(message->d.sign->cert); i++)
        add_certificate(job, sk_X509_value(message->d.sign->cert, i));
    PKCS7_free(message);
    return holds_certificates ? TAKEN : NOT_THIS_KIND;
}

/* An EC key carries its public half, so one with a damaged secret would still match its
 * certificate. RSA checks each signature that it makes, and proving its primes would take long. */
static bool is_sound(EVP_PKEY *key) {
    EVP_PKEY_CTX *check = memory_checked(EVP_PKEY_CTX_new_from_pkey(NULL, key, NULL));
    int verdict =
        EVP_PKEY_is_a(key, "EC") ? EVP_PKEY_pairwise_check(check) : EVP_PKEY_private_check(check);
    EVP_PKEY_CTX_free(check);
    return verdict == 1;
}

static outcome take_key(reading *job, span der) {
    bundle_cache *cache = job->cache;
    if (!cache->key_decoder)
        cache->key_decoder = memory_checked(OSSL_DECODER_CTX_new_for_pkey(
            &cache->decoded_key, "DER", NULL, NULL, EVP_PKEY_KEYPAIR, NULL, NULL));
    const uint8_t *at = (const uint8_t *)der.data;
    cache->decoded_key = NULL;
    OSSL_DECODER_from_data(cache->key_decoder, &at, &der.size);
    EVP_PKEY *key = cache->decoded_key;
    if (!key || !is_sound(key)) {
        EVP_PKEY_free(key);
        return NOT_THIS_KIND;
    }
    add_key(job, key);
    return TAKEN;
}

static outcome refuse_locked(reading *job) {
    if (job->request->passphrase)
        fault_set(job->why, "the passphrase in `passphrase_file` does not open its encrypted key");
    else
        fault_set(job->why, "its key is encrypted; set `passphrase_file` to a file that holds the "
                            "passphrase, or save the key unencrypted");
    return REFUSED;
}

static outcome take_encrypted_key(reading *job, span der) {
    const uint8_t *at = (const uint8_t *)der.data;
    X509_SIG *sealed = d2i_X509_SIG(NULL, &at, (long)der.size);
    if (!sealed)
        return NOT_THIS_KIND;
    const char *passphrase = job->request->passphrase;
    PKCS8_PRIV_KEY_INFO *opened = passphrase ? PKCS8_decrypt(sealed, passphrase, -1) : NULL;
    EVP_PKEY *key = opened ? EVP_PKCS82PKEY(opened) : NULL;
    PKCS8_PRIV_KEY_INFO_free(opened);
    X509_SIG_free(sealed);
    if (!key)
        return job->request->wants_keys ? refuse_locked(job) : TAKEN;
    add_key(job, key);
    return TAKEN;
}

static outcome open_pkcs12(reading *job, PKCS12 *archive) {
    const char *passphrase = job->request->passphrase;
    if (PKCS12_mac_present(archive)) {
        if (PKCS12_verify_mac(archive, "", 0) || PKCS12_verify_mac(archive, NULL, 0))
            passphrase = NULL;
        else if (!passphrase || !PKCS12_verify_mac(archive, passphrase, -1))
            return refuse_locked(job);
    }
    EVP_PKEY *key = NULL;
    X509 *leaf = NULL;
    STACK_OF(X509) *others = NULL;
    if (!PKCS12_parse(archive, passphrase, &key, &leaf, &others)) {
        fault_set(job->why, "this PKCS#12 file is damaged, or uses a retired cipher such as RC2; "
                            "convert it with `openssl pkcs12 -legacy -noenc`");
        return REFUSED;
    }
    if (key)
        add_key(job, key);
    if (leaf)
        add_certificate(job, leaf);
    for (int i = 0; i < sk_X509_num(others); i++)
        add_certificate(job, sk_X509_value(others, i));
    X509_free(leaf);
    sk_X509_pop_free(others, X509_free);
    return TAKEN;
}

static outcome take_pkcs12(reading *job, span der) {
    const uint8_t *at = (const uint8_t *)der.data;
    PKCS12 *archive = d2i_PKCS12(NULL, &at, (long)der.size);
    outcome result = archive ? open_pkcs12(job, archive) : NOT_THIS_KIND;
    PKCS12_free(archive);
    return result;
}

static int give_passphrase(char *into, int room, int is_writing, void *passphrase) {
    (void)is_writing;
    size_t size = passphrase ? strlen(passphrase) : 0;
    if (size == 0 || size >= (size_t)room)
        return -1;
    memcpy(into, passphrase, size + 1);
    return (int)size;
}

/* Decrypts `contents` in place. */
static outcome take_old_encrypted_key(reading *job, span encryption, buffer *contents) {
    char header[160];
    snprintf(header, sizeof header, "Proc-Type: 4,ENCRYPTED\nDEK-Info: %.*s\n",
             SPAN_ARG(encryption));
    EVP_CIPHER_INFO cipher;
    if (!PEM_get_EVP_CIPHER_INFO(header, &cipher))
        return NOT_THIS_KIND;
    long size = (long)buffer_size(contents);
    bool opened = PEM_do_header(&cipher, (uint8_t *)contents->block, &size, give_passphrase,
                                (void *)job->request->passphrase) &&
                  take_key(job, span_make(contents->block, (size_t)size)) == TAKEN;
    return opened ? TAKEN : refuse_locked(job);
}

static bool is_within_limits(const reading *job) {
    const bundle *found = job->found;
    return (sk_X509_num(found->certificates) <= MOST_CERTIFICATES &&
            sk_X509_CRL_num(found->crls) <= MOST_CRLS && found->keys.count <= MOST_KEYS) ||
           fault_set(job->why, "a file may hold at most %d certificates, %d CRLs and %d keys",
                     MOST_CERTIFICATES, MOST_CRLS, MOST_KEYS);
}

/* NULL for what does not matter here, such as parameters and requests. */
static der_parser *der_parser_for(const reading *job, span label) {
    if (span_ends_with(label, SPAN("PRIVATE KEY"))) {
        if (!job->request->wants_keys)
            return NULL;
        return span_starts_with(label, SPAN("ENCRYPTED")) ? take_encrypted_key : take_key;
    }
    if (span_ends_with(label, SPAN("CERTIFICATE")))
        return take_certificate;
    if (span_ends_with(label, SPAN("CRL")))
        return take_crl;
    if (span_equal(label, SPAN("PKCS7")))
        return take_pkcs7;
    return span_equal(label, SPAN("PKCS12")) ? take_pkcs12 : NULL;
}

static bool take_block(reading *job, const pem_block *block, buffer *contents) {
    der_parser *take = der_parser_for(job, block->label);
    if (!take)
        return true;
    outcome result = take == take_key && block->encryption.size > 0
                         ? take_old_encrypted_key(job, block->encryption, contents)
                         : take(job, buffer_span(contents));
    if (result == NOT_THIS_KIND && take == take_certificate) /* as Windows labels PKCS#7 */
        result = take_pkcs7(job, buffer_span(contents));
    if (result == NOT_THIS_KIND)
        fault_set(job->why, "the block at line %zu is damaged: it holds no %.*s that can be read",
                  block->line, SPAN_ARG(block->label));
    return result == TAKEN && is_within_limits(job);
}

static bool read_pem(reading *job, span text) {
    pem_reader reader = {.text = text};
    for (;;) {
        pem_block block;
        buffer contents = {0};
        pem_result result = pem_next(&reader, &block, &contents, job->why);
        bool taken = result == PEM_BLOCK && take_block(job, &block, &contents);
        buffer_free_secret(&contents);
        if (!taken)
            return result == PEM_DONE;
    }
}

/* The DER sequence that `bytes` begins with; empty if there is none. */
static span first_sequence(span bytes) {
    const uint8_t *at = (const uint8_t *)bytes.data;
    long size;
    int tag, class;
    int form = ASN1_get_object(&at, &size, &tag, &class, (long)bytes.size);
    if ((form & 0x80) || !(form & V_ASN1_CONSTRUCTED) || tag != V_ASN1_SEQUENCE ||
        class != V_ASN1_UNIVERSAL)
        return SPAN("");
    bool is_open_ended = form & 1; /* BER, as some PKCS#12 writers use */
    size_t header_size = (size_t)((const char *)at - bytes.data);
    return is_open_ended ? bytes : span_first(bytes, header_size + (size_t)size);
}

static bool read_der(reading *job, span bytes) {
    static der_parser *const takers[] = {take_certificate, take_crl,           take_pkcs12,
                                         take_pkcs7,       take_encrypted_key, take_key};
    for (span rest = bytes; span_trim(rest).size > 0;) {
        span item = first_sequence(rest);
        outcome result = NOT_THIS_KIND;
        for (size_t i = 0; item.size > 0 && result == NOT_THIS_KIND && i < COUNT_OF(takers); i++)
            result = takers[i](job, item);
        if (result == NOT_THIS_KIND)
            fault_set(job->why,
                      "it is damaged, or not PEM, DER or PKCS#12: nothing can be read "
                      "from byte %zu on",
                      bytes.size - rest.size);
        if (result != TAKEN || !is_within_limits(job))
            return false;
        rest = span_after(rest, item.size);
    }
    return true;
}

static bool has_markers(span text) {
    return memmem(text.data, text.size, "BEGIN ", 6) || memmem(text.data, text.size, "-END ", 5);
}

static bool read_contents(reading *job, buffer *file) {
    if (!has_markers(buffer_span(file)) && first_sequence(buffer_span(file)).size > 0)
        return read_der(job, buffer_span(file));
    /* Text in a legacy code page stays as it is: the blocks themselves are ASCII. */
    fault not_unicode;
    bool is_text = text_decode(file, &not_unicode);
    span text = buffer_span(file);
    if (span_trim(text).size == 0)
        return fault_set(job->why, "the file is empty");
    if (has_markers(text))
        return read_pem(job, text);
    buffer der = {0};
    bool is_base64 = is_text && pem_decode_base64(text, &der);
    bool done = read_der(job, is_base64 ? buffer_span(&der) : text);
    buffer_free_secret(&der);
    return done;
}

static bundle bundle_empty(void) {
    return (bundle){.certificates = memory_checked(sk_X509_new_null()),
                    .crls = memory_checked(sk_X509_CRL_new_null())};
}

static bool fill(bundle *found, buffer *contents, const bundle_request *request, fault *why) {
    bundle_cache own = {0};
    reading job = {found, request, request->cache ? request->cache : &own, why};
    tls_memory_set_wiping(request->wants_keys);
    bool done = read_contents(&job, contents);
    bundle_cache_free(&own);
    tls_memory_set_wiping(false);
    ERR_clear_error();
    return done;
}

bool bundle_read(bundle *found, const char *path, const bundle_request *request, fault *why) {
    *found = bundle_empty();
    buffer file = {0};
    bool done = file_read(path, FILE_LIMIT, &file, why) &&
                (fill(found, &file, request, why) || fault_prefix(why, "%s", path));
    buffer_free_secret(&file);
    return done;
}

bool bundle_parse(bundle *found, span contents, const bundle_request *request, fault *why) {
    *found = bundle_empty();
    buffer copy = {0};
    buffer_append(&copy, contents);
    bool done = fill(found, &copy, request, why);
    buffer_free_secret(&copy);
    return done;
}

void bundle_free(bundle *found) {
    sk_X509_pop_free(found->certificates, X509_free);
    sk_X509_CRL_pop_free(found->crls, X509_CRL_free);
    for (size_t i = 0; i < found->keys.count; i++)
        EVP_PKEY_free(found->keys.items[i]);
    free(found->keys.items);
    *found = (bundle){0};
}
