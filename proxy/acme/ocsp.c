#include "proxy/acme/ocsp.h"

#include "base/core/memory.h"
#include "base/tls/library.h"
#include "proxy/acme/web.h"

#include <openssl/err.h>
#include <openssl/ocsp.h>
#include <openssl/x509v3.h>

enum { CLOCK_TOLERANCE_S = 300, LIFETIME_IF_UNSTATED_S = 24 * 3600 };

static span encode_request(memory_arena *arena, const OCSP_CERTID *id) {
    OCSP_REQUEST *req = memory_checked(OCSP_REQUEST_new());
    memory_checked(OCSP_request_add0_id(req, memory_checked(OCSP_CERTID_dup(id))));
    uint8_t *der = NULL;
    int size = i2d_OCSP_REQUEST(req, &der);
    span copy = arena_copy(arena, span_make(memory_checked(der), (size_t)size));
    OPENSSL_free(der);
    OCSP_REQUEST_free(req);
    return copy;
}

/* The signer must be the issuer, or a responder that the issuer has named. */
static bool is_vouched_for(OCSP_BASICRESP *basic, const credential *subject, fault *why) {
    X509_STORE *trusted = memory_checked(X509_STORE_new());
    ASSERT(X509_STORE_add_cert(trusted, sk_X509_value(subject->chain, 0)));
    X509_STORE_set_flags(trusted, X509_V_FLAG_PARTIAL_CHAIN);
    bool is_good = OCSP_basic_verify(basic, subject->chain, trusted, OCSP_NOEXPLICIT) == 1;
    X509_STORE_free(trusted);
    return is_good ||
           fault_set(why, "the issuer did not sign the answer: %s", tls_library_reason());
}

static bool read_status(OCSP_BASICRESP *basic, OCSP_CERTID *id, ocsp_answer *answer, fault *why) {
    int status;
    ASN1_GENERALIZEDTIME *this_update, *next_update;
    if (!OCSP_resp_find_status(basic, id, &status, NULL, NULL, &this_update, &next_update) ||
        status == V_OCSP_CERTSTATUS_UNKNOWN)
        return fault_set(why, "the responder does not know the certificate");
    answer->is_revoked = status == V_OCSP_CERTSTATUS_REVOKED;
    answer->produced_s = tls_time_s(this_update);
    answer->response.stale_s =
        next_update ? tls_time_s(next_update) : answer->produced_s + LIFETIME_IF_UNSTATED_S;
    int64_t now_s = time(NULL);
    return (answer->produced_s <= now_s + CLOCK_TOLERANCE_S && answer->response.stale_s > now_s) ||
           fault_set(why, "the answer is not current, by this host's clock");
}

static bool decode(const web_reply *reply, const credential *subject, OCSP_CERTID *id,
                   ocsp_answer *answer, fault *why) {
    if (reply->head.status != 200)
        return fault_set(why, "the responder answered with status %u", reply->head.status);
    const uint8_t *at = (const uint8_t *)reply->body.data;
    OCSP_RESPONSE *response =
        d2i_OCSP_RESPONSE(NULL, &at, (long)MIN(reply->body.size, STAPLE_LIMIT));
    if (!response)
        return fault_set(why, "the answer is not an OCSP response");
    OCSP_BASICRESP *basic = OCSP_response_get1_basic(response);
    bool done = basic ? is_vouched_for(basic, subject, why) && read_status(basic, id, answer, why)
                      : fault_set(why, "the responder refused: %s",
                                  OCSP_response_status_str(OCSP_response_status(response)));
    size_t size = (size_t)((const char *)at - reply->body.data);
    if (done)
        answer->response.response = span_make(memory_copy(reply->body.data, size), size);
    OCSP_BASICRESP_free(basic);
    OCSP_RESPONSE_free(response);
    return done;
}

bool ocsp_fetch(acme_job *job, const credential *subject, ocsp_answer *answer, fault *why) {
    *answer = (ocsp_answer){0};
    X509 *issuer = sk_X509_value(subject->chain, 0);
    if (!issuer || X509_check_issued(issuer, subject->leaf) != X509_V_OK)
        return fault_set(why, "the file lacks the certificate's issuer; add the chain");
    STACK_OF(OPENSSL_STRING) *urls = X509_get1_ocsp(subject->leaf);
    OCSP_CERTID *id = memory_checked(OCSP_cert_to_id(NULL, subject->leaf, issuer));
    memory_arena arena = {0};
    bool done = fault_set(why, "the certificate names no OCSP responder");
    for (int i = 0; !done && i < sk_OPENSSL_STRING_num(urls); i++) {
        web_request req = {"POST", sk_OPENSSL_STRING_value(urls, i), "application/ocsp-request",
                           encode_request(&arena, id), NULL};
        web_reply reply;
        done = web_call(job, &req, &arena, &reply, why) && decode(&reply, subject, id, answer, why);
    }
    arena_free(&arena);
    OCSP_CERTID_free(id);
    X509_email_free(urls);
    ERR_clear_error();
    return done;
}
