#include "base/tls/client_policy.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"

#include <openssl/err.h>
#include <openssl/x509v3.h>

/* Clients refuse a request for a certificate that is much larger; with no names, any will do. */
#define NAMES_LIMIT (16 * KIB)

/* A client's own issuer must have a CRL. Those above it are checked where they have one, so that
 * nobody has to keep a root's empty CRL fresh. The trusted CA at the chain's end is left to
 * trust_unrevoked_cas: unless it is a root, OpenSSL lacks the issuer to check its CRL with. */
static int allow_missing_upper_crl(int is_good, X509_STORE_CTX *check) {
    int depth = X509_STORE_CTX_get_error_depth(check);
    if (is_good || depth == 0)
        return is_good;
    bool is_about_last_crl = X509_STORE_CTX_get0_current_crl(check) &&
                             depth == sk_X509_num(X509_STORE_CTX_get0_chain(check)) - 1;
    if (!is_about_last_crl && X509_STORE_CTX_get_error(check) != X509_V_ERR_UNABLE_TO_GET_CRL)
        return 0;
    X509_STORE_CTX_set_error(check, X509_V_OK);
    return 1;
}

void client_policy_init(client_policy *policy, bool is_optional) {
    *policy = (client_policy){.is_optional = is_optional,
                              .crls_stale_s = INT64_MAX,
                              .store = memory_checked(X509_STORE_new()),
                              .names = memory_checked(sk_X509_NAME_new_null()),
                              .listed = {.certificates = memory_checked(sk_X509_new_null()),
                                         .crls = memory_checked(sk_X509_CRL_new_null())}};
    /* Whatever the operator lists is trusted, be it a root or an intermediate. */
    X509_STORE_set_flags(policy->store, X509_V_FLAG_PARTIAL_CHAIN);
    X509_STORE_set_verify_cb(policy->store, allow_missing_upper_crl);
}

static void add_ca(client_policy *policy, X509 *authority) {
    tls_digest digest;
    ASSERT(X509_add_cert(policy->listed.certificates, authority, X509_ADD_FLAG_UP_REF));
    ASSERT(X509_digest(authority, EVP_sha256(), digest.bytes, NULL));
    buffer_append(&policy->ca_digests, tls_digest_span(&digest));
    X509_NAME *name = memory_checked(X509_NAME_dup(X509_get_subject_name(authority)));
    ASSERT(sk_X509_NAME_push(policy->names, name));
}

static void add_crl(client_policy *policy, X509_CRL *crl, const char *path) {
    tls_digest digest;
    ASSERT(X509_STORE_add_crl(policy->store, crl));
    ASSERT(X509_CRL_up_ref(crl) && sk_X509_CRL_push(policy->listed.crls, crl));
    ASSERT(X509_CRL_digest(crl, EVP_sha256(), digest.bytes, NULL));
    buffer_append(&policy->crl_digests, tls_digest_span(&digest));
    X509_STORE_set_flags(policy->store, X509_V_FLAG_CRL_CHECK | X509_V_FLAG_CRL_CHECK_ALL);

    const ASN1_TIME *next_update = X509_CRL_get0_nextUpdate(crl);
    if (!next_update)
        return;
    policy->crls_stale_s = MIN(policy->crls_stale_s, tls_time_s(next_update));
    if (X509_cmp_current_time(next_update) < 0)
        log_warning(
            "%s: the CRL of \"%s\" has expired; its clients are refused until it is renewed", path,
            tls_name_format(X509_CRL_get_issuer(crl)).text);
}

/* OpenSSL would take a delta CRL (RFC 5280 §5.2.4) for a whole one, and so in place of its base. */
static bool check_is_whole(const X509_CRL *crl, const char *path, fault *why) {
    return X509_CRL_get_ext_by_NID(crl, NID_delta_crl, -1) < 0 ||
           fault_set(why, "%s holds a delta CRL of \"%s\"; give only full CRLs", path,
                     tls_name_format(X509_CRL_get_issuer(crl)).text);
}

static bool add_file(client_policy *policy, const char *path, bool has_cas, fault *why) {
    bundle found;
    bool done = bundle_read(&found, path, &(bundle_request){0}, why);
    if (done && has_cas && sk_X509_num(found.certificates) == 0)
        done = fault_set(why, "%s holds no certificate", path);
    if (done && !has_cas && sk_X509_CRL_num(found.crls) == 0)
        done = fault_set(why, "%s holds no CRL", path);
    for (int i = 0; done && i < sk_X509_CRL_num(found.crls); i++)
        done = check_is_whole(sk_X509_CRL_value(found.crls, i), path, why);
    for (int i = 0; done && has_cas && i < sk_X509_num(found.certificates); i++)
        add_ca(policy, sk_X509_value(found.certificates, i));
    for (int i = 0; done && i < sk_X509_CRL_num(found.crls); i++)
        add_crl(policy, sk_X509_CRL_value(found.crls, i), path);
    bundle_free(&found);
    return done;
}

bool client_policy_add_cas(client_policy *policy, const char *path, fault *why) {
    return add_file(policy, path, true, why);
}

bool client_policy_add_crls(client_policy *policy, const char *path, fault *why) {
    return add_file(policy, path, false, why);
}

static int compare_digests(const void *a, const void *b) {
    return memcmp(a, b, TLS_DIGEST_SIZE);
}

/* One digest over a set of them, in whichever order they came, and `more`. Frees the set. */
static tls_digest digest_set(buffer *digests, span more) {
    if (buffer_size(digests) > 0)
        qsort(digests->block, buffer_size(digests) / TLS_DIGEST_SIZE, TLS_DIGEST_SIZE,
              compare_digests);
    buffer_append(digests, more);
    tls_digest digest = tls_digest_of(buffer_span(digests));
    buffer_free(digests);
    return digest;
}

static bool is_revoked(X509 *authority, STACK_OF(X509_CRL) * crls) {
    for (int i = 0; i < sk_X509_CRL_num(crls); i++) {
        X509_REVOKED *entry;
        if (X509_CRL_get0_by_cert(sk_X509_CRL_value(crls, i), &entry, authority) == 1)
            return true;
    }
    return false;
}

/* A chain ends at its first trusted certificate. So a listed CA that is revoked is not trusted, and
 * nor are those below it. */
static void trust_unrevoked_cas(client_policy *policy) {
    STACK_OF(X509) *good = policy->listed.certificates, *bad = memory_checked(sk_X509_new_null());
    for (int i = sk_X509_num(good) - 1; i >= 0; i--)
        if (is_revoked(sk_X509_value(good, i), policy->listed.crls))
            ASSERT(sk_X509_push(bad, sk_X509_delete(good, i)));
    for (int above = 0; above < sk_X509_num(bad); above++) {
        X509 *issuer = sk_X509_value(bad, above);
        log_warning("the client CA \"%s\" is revoked, or one above it is",
                    tls_name_format(X509_get_subject_name(issuer)).text);
        for (int i = sk_X509_num(good) - 1; i >= 0; i--) {
            X509 *below = sk_X509_value(good, i);
            if (!(X509_get_extension_flags(below) & EXFLAG_SI) &&
                X509_check_issued(issuer, below) == X509_V_OK)
                ASSERT(sk_X509_push(bad, sk_X509_delete(good, i)));
        }
    }
    for (int i = 0; i < sk_X509_num(good); i++)
        ASSERT(X509_STORE_add_cert(policy->store, sk_X509_value(good, i)));
    sk_X509_pop_free(bad, X509_free);
    sk_X509_pop_free(good, X509_free);
    policy->listed.certificates = NULL;
    ERR_clear_error();
}

void client_policy_seal(client_policy *policy) {
    trust_unrevoked_cas(policy);
    span demand = policy->is_optional ? SPAN("optional") : SPAN("required");
    policy->identity = digest_set(&policy->ca_digests, demand);
    policy->revision = digest_set(&policy->crl_digests, tls_digest_span(&policy->identity));

    size_t names_size = 0;
    for (int i = 0; i < sk_X509_NAME_num(policy->names); i++)
        names_size += (size_t)i2d_X509_NAME(sk_X509_NAME_value(policy->names, i), NULL);
    while (names_size > NAMES_LIMIT && sk_X509_NAME_num(policy->names) > 0)
        X509_NAME_free(sk_X509_NAME_pop(policy->names));
}

void client_policy_free(client_policy *policy) {
    X509_STORE_free(policy->store);
    bundle_free(&policy->listed);
    sk_X509_NAME_pop_free(policy->names, X509_NAME_free);
    buffer_free(&policy->ca_digests);
    buffer_free(&policy->crl_digests);
}

void client_policy_ask(const client_policy *policy, SSL *connection) {
    int demand = policy->is_optional ? 0 : SSL_VERIFY_FAIL_IF_NO_PEER_CERT;
    SSL_set_verify(connection, SSL_VERIFY_PEER | demand, NULL);
    ASSERT(SSL_set1_verify_cert_store(connection, policy->store));
    SSL_set_client_CA_list(connection, memory_checked(SSL_dup_CA_list(policy->names)));
}

static bool is_revoked_for_good(X509 *certificate, X509_CRL *crl) {
    X509_REVOKED *entry;
    if (X509_CRL_get0_by_cert(crl, &entry, certificate) != 1)
        return false;
    ASN1_ENUMERATED *reason = X509_REVOKED_get_ext_d2i(entry, NID_crl_reason, NULL, NULL);
    bool is_on_hold = reason && ASN1_ENUMERATED_get(reason) == CRL_REASON_CERTIFICATE_HOLD;
    ASN1_ENUMERATED_free(reason);
    return !is_on_hold;
}

/* Of several CRLs from one issuer, OpenSSL consults only the one that it finds best, though they
 * may be parts of one list. So every CRL is searched here. A hold can be lifted, and is left to
 * OpenSSL's choice of the latest. */
static bool verify_chain(const client_policy *policy, X509_STORE_CTX *check) {
    if (X509_verify_cert(check) != 1)
        return false;
    STACK_OF(X509) *chain = X509_STORE_CTX_get0_chain(check);
    for (int depth = 0; depth < sk_X509_num(chain); depth++)
        for (int i = 0; i < sk_X509_CRL_num(policy->listed.crls); i++)
            if (is_revoked_for_good(sk_X509_value(chain, depth),
                                    sk_X509_CRL_value(policy->listed.crls, i))) {
                X509_STORE_CTX_set_error(check, X509_V_ERR_CERT_REVOKED);
                return false;
            }
    return true;
}

bool client_policy_verify(const client_policy *policy, X509_STORE_CTX *check, verified_chain *proof,
                          buffer *memory) {
    if (!verify_chain(policy, check))
        return false;
    STACK_OF(X509) *chain = X509_STORE_CTX_get0_chain(check);
    *proof = (verified_chain){.revision = policy->revision, .expires_s = INT64_MAX};
    tls_append_der(memory, sk_X509_value(chain, 0));
    size_t leaf_size = buffer_size(memory);
    for (int i = 0; i < sk_X509_num(chain); i++) {
        const X509 *member = sk_X509_value(chain, i);
        proof->expires_s = MIN(proof->expires_s, tls_time_s(X509_get0_notAfter(member)));
        if (i > 0 && i < X509_STORE_CTX_get_num_untrusted(check))
            tls_append_der(memory, member);
    }
    proof->leaf = span_first(buffer_span(memory), leaf_size);
    proof->issuers = span_after(buffer_span(memory), leaf_size);
    return true;
}

static bool decode_all(span der, STACK_OF(X509) * into) {
    const uint8_t *at = (const uint8_t *)der.data;
    for (size_t used = 0; used < der.size; used = (size_t)((const char *)at - der.data)) {
        X509 *certificate = d2i_X509(NULL, &at, (long)(der.size - used));
        if (!certificate)
            return false;
        ASSERT(sk_X509_push(into, certificate));
    }
    return true;
}

static bool verify_again(const client_policy *policy, const verified_chain *proof, int64_t now_s) {
    STACK_OF(X509) *chain = memory_checked(sk_X509_new_null());
    X509_STORE_CTX *check = memory_checked(X509_STORE_CTX_new());
    bool holds = decode_all(proof->leaf, chain) && decode_all(proof->issuers, chain) &&
                 X509_STORE_CTX_init(check, policy->store, sk_X509_value(chain, 0), chain) &&
                 X509_STORE_CTX_set_default(check, "ssl_client");
    if (holds) {
        X509_STORE_CTX_set_time(check, 0, now_s);
        holds = verify_chain(policy, check);
    }
    X509_STORE_CTX_free(check);
    sk_X509_pop_free(chain, X509_free);
    ERR_clear_error();
    return holds;
}

bool client_policy_confirm(const client_policy *policy, verified_chain *proof, int64_t now_s) {
    if (proof->leaf.size == 0)
        return policy->is_optional;
    if (now_s >= proof->expires_s)
        return false;
    if (tls_digest_equal(&proof->revision, &policy->revision) && now_s < policy->crls_stale_s)
        return true;
    if (!verify_again(policy, proof, now_s))
        return false;
    proof->revision = policy->revision;
    return true;
}
