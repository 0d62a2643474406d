#include "base/tls/credential.h"

#include "base/core/memory.h"
#include "base/system/file.h"
#include "base/tls/library.h"

#include <openssl/err.h>
#include <openssl/x509v3.h>

static int64_t end_of(const X509 *certificate) {
    return tls_time_s(X509_get0_notAfter(certificate));
}

/* Moves the certificate that has a key out of `candidates`; of several for that key, the last to
 * end. */
static bool take_leaf(credential *loaded, STACK_OF(X509) * candidates, const bundle *keys,
                      const credential_files *files, fault *why) {
    X509 *leaf = NULL;
    EVP_PKEY *key = NULL;
    for (int i = 0; i < sk_X509_num(candidates); i++) {
        X509 *candidate = sk_X509_value(candidates, i);
        for (size_t k = 0; k < keys->keys.count; k++) {
            if (!X509_check_private_key(candidate, keys->keys.items[k]))
                continue;
            if (key && EVP_PKEY_eq(key, keys->keys.items[k]) != 1)
                return fault_set(why,
                                 "%s holds certificates for two keys; give each a file of its "
                                 "own, and list both under `cert`",
                                 files->cert);
            if (!leaf || end_of(candidate) > end_of(leaf))
                leaf = candidate;
            key = keys->keys.items[k];
        }
    }
    if (!leaf)
        return fault_set(why, "the key in %s does not match any certificate in %s",
                         files->key ? files->key : files->cert, files->cert);
    loaded->leaf = sk_X509_delete_ptr(candidates, leaf);
    loaded->key = key;
    EVP_PKEY_up_ref(key);
    return true;
}

/* Moves the issuer of `subject` out of `candidates`. Leaves `*issuer` NULL if none is there; fails
 * if one claims to be but its signature does not hold, which is how damage within base64 shows. */
static bool take_issuer(STACK_OF(X509) * candidates, X509 *subject, X509 **issuer, fault *why) {
    bool is_claimed = false;
    *issuer = NULL;
    for (int i = 0; i < sk_X509_num(candidates); i++) {
        X509 *candidate = sk_X509_value(candidates, i);
        if (X509_check_issued(candidate, subject) != X509_V_OK)
            continue;
        is_claimed = true;
        if (X509_verify(subject, X509_get0_pubkey(candidate)) == 1) {
            *issuer = sk_X509_delete(candidates, i);
            return true;
        }
    }
    return !is_claimed ||
           fault_set(why,
                     "the signature on \"%s\" does not match its issuer in this file; one of "
                     "the two is damaged, or the issuer is the wrong one",
                     tls_name_format(X509_get_subject_name(subject)).text);
}

/* Empties `candidates` into the chain: the path from the leaf first, then what is left, which
 * clients may need for another path (RFC 8446 §4.4.2). */
static bool order_chain(credential *loaded, STACK_OF(X509) * candidates, fault *why) {
    loaded->chain = memory_checked(sk_X509_new_null());
    loaded->starts_s = tls_time_s(X509_get0_notBefore(loaded->leaf));
    loaded->expires_s = end_of(loaded->leaf);
    for (X509 *subject = loaded->leaf, *issuer; !(X509_get_extension_flags(subject) & EXFLAG_SS);
         subject = issuer) {
        if (!take_issuer(candidates, subject, &issuer, why))
            return false;
        if (!issuer)
            break;
        ASSERT(sk_X509_push(loaded->chain, issuer));
        loaded->expires_s = MIN(loaded->expires_s, end_of(issuer));
    }
    while (sk_X509_num(candidates) > 0)
        ASSERT(sk_X509_push(loaded->chain, sk_X509_shift(candidates)));
    return true;
}

/* `cat cert.pem fullchain.pem` repeats the leaf. */
static void drop_repeats(STACK_OF(X509) * candidates) {
    for (int i = 0; i < sk_X509_num(candidates); i++)
        for (int later = sk_X509_num(candidates) - 1; later > i; later--)
            if (X509_cmp(sk_X509_value(candidates, i), sk_X509_value(candidates, later)) == 0)
                X509_free(sk_X509_delete(candidates, later));
}

static credential_result assemble(credential *loaded, const credential_files *files, bundle *certs,
                                  const bundle *keys, fault *why) {
    if (sk_X509_num(certs->certificates) == 0) {
        fault_set(why, "%s holds no certificate%s", files->cert,
                  sk_X509_num(keys->certificates) > 0 ? "; are `cert` and `key` swapped?" : "");
        return CREDENTIAL_BAD_CERT;
    }
    if (keys->keys.count == 0) {
        fault_set(why, "%s holds no private key; set `key` to the file that does",
                  files->key ? files->key : files->cert);
        return CREDENTIAL_BAD_KEY;
    }
    drop_repeats(certs->certificates);
    if (!take_leaf(loaded, certs->certificates, keys, files, why))
        return CREDENTIAL_BAD_KEY;
    if (!order_chain(loaded, certs->certificates, why)) {
        fault_prefix(why, "%s", files->cert);
        return CREDENTIAL_BAD_CERT;
    }
    return CREDENTIAL_LOADED;
}

credential_result credential_load(credential *loaded, const credential_files *files,
                                  bundle_cache *cache, fault *why) {
    *loaded = (credential){0};
    char *passphrase = files->passphrase ? file_read_secret(files->passphrase, why) : NULL;
    if (files->passphrase && !passphrase)
        return CREDENTIAL_BAD_PASSPHRASE;

    bundle_request for_cert = {!files->key, passphrase, cache};
    bundle_request for_key = {true, passphrase, cache};
    bundle certs = {0}, keys = {0};
    credential_result result;
    if (!bundle_read(&certs, files->cert, &for_cert, why))
        result = CREDENTIAL_BAD_CERT;
    else if (files->key && !bundle_read(&keys, files->key, &for_key, why))
        result = CREDENTIAL_BAD_KEY;
    else
        result = assemble(loaded, files, &certs, files->key ? &keys : &certs, why);

    bundle_free(&certs);
    bundle_free(&keys);
    memory_free_secret_text(passphrase);
    ERR_clear_error();
    return result;
}

bool credential_parse(credential *loaded, span key, span chain, fault *why) {
    static const credential_files names = {.cert = "the chain", .key = "the order"};
    *loaded = (credential){0};
    bundle certs = {0}, keys = {0};
    bool done = bundle_parse(&certs, chain, &(bundle_request){0}, why) &&
                bundle_parse(&keys, key, &(bundle_request){.wants_keys = true}, why) &&
                assemble(loaded, &names, &certs, &keys, why) == CREDENTIAL_LOADED;
    bundle_free(&certs);
    bundle_free(&keys);
    ERR_clear_error();
    return done;
}

credential credential_share(const credential *loaded) {
    credential copy = *loaded;
    X509_up_ref(copy.leaf);
    EVP_PKEY_up_ref(copy.key);
    copy.chain = memory_checked(X509_chain_up_ref(loaded->chain));
    return copy;
}

void credential_free(credential *loaded) {
    X509_free(loaded->leaf);
    EVP_PKEY_free(loaded->key);
    sk_X509_pop_free(loaded->chain, X509_free);
    *loaded = (credential){0};
}

bool credential_use(const credential *loaded, SSL *connection) {
    return SSL_use_cert_and_key(connection, loaded->leaf, loaded->key, loaded->chain, 1) == 1;
}

const char *credential_key_type(const credential *loaded) {
    return EVP_PKEY_is_a(loaded->key, "EC") ? "ECDSA" : EVP_PKEY_get0_type_name(loaded->key);
}
