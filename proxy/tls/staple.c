#include "proxy/tls/staple.h"

#include "base/core/memory.h"
#include "base/system/file.h"
#include "base/telemetry/log.h"
#include "base/tls/library.h"
#include "base/tls/pem.h"

#include <openssl/err.h>
#include <openssl/ocsp.h>

static bool is_about(const OCSP_SINGLERESP *answer, const X509 *leaf) {
    ASN1_OCTET_STRING *issuer_hash;
    ASN1_OBJECT *algorithm;
    ASN1_INTEGER *serial;
    OCSP_id_get0_info(&issuer_hash, &algorithm, NULL, &serial,
                      (OCSP_CERTID *)OCSP_SINGLERESP_get0_id(answer));
    const EVP_MD *digest = EVP_get_digestbyobj(algorithm);
    uint8_t hash[EVP_MAX_MD_SIZE];
    unsigned size;
    return digest && ASN1_INTEGER_cmp(serial, X509_get0_serialNumber(leaf)) == 0 &&
           X509_NAME_digest(X509_get_issuer_name(leaf), digest, hash, &size) &&
           span_equal(span_make(hash, size),
                      span_make(issuer_hash->data, (size_t)issuer_hash->length));
}

static bool take_answer(staple *loaded, OCSP_BASICRESP *answers, const X509 *leaf, const char *path,
                        fault *why) {
    for (int i = 0; i < OCSP_resp_count(answers); i++) {
        OCSP_SINGLERESP *answer = OCSP_resp_get0(answers, i);
        if (!is_about(answer, leaf))
            continue;
        ASN1_GENERALIZEDTIME *next_update;
        if (OCSP_single_get0_status(answer, NULL, NULL, NULL, &next_update) !=
            V_OCSP_CERTSTATUS_GOOD)
            log_warning("%s says that its certificate is revoked or unknown", path);
        loaded->stale_s = next_update ? tls_time_s(next_update) : INT64_MAX;
        return true;
    }
    return fault_set(why, "%s is an OCSP response for another certificate; fetch it again", path);
}

static bool decode(staple *loaded, span der, const X509 *leaf, const char *path, fault *why) {
    const uint8_t *at = (const uint8_t *)der.data;
    OCSP_RESPONSE *response = d2i_OCSP_RESPONSE(NULL, &at, (long)der.size);
    OCSP_BASICRESP *answers = response ? OCSP_response_get1_basic(response) : NULL;
    bool done;
    if (!response)
        done = fault_set(why, "%s is not an OCSP response; save one with `openssl ocsp -respout`",
                         path);
    else if (!answers)
        done = fault_set(why, "%s is the responder's refusal (%s); fetch it again", path,
                         OCSP_response_status_str(OCSP_response_status(response)));
    else
        done = take_answer(loaded, answers, leaf, path, why);
    if (done) {
        size_t size = (size_t)((const char *)at - der.data);
        loaded->response = span_make(memory_copy(der.data, size), size);
    }
    OCSP_BASICRESP_free(answers);
    OCSP_RESPONSE_free(response);
    ERR_clear_error();
    return done;
}

/* The DER in `file`, which may be PEM, base64 or already DER. */
static span unwrap(span file, buffer *decoded) {
    pem_reader reader = {.text = file};
    pem_block block;
    fault not_pem;
    if (pem_next(&reader, &block, decoded, &not_pem) == PEM_BLOCK ||
        pem_decode_base64(file, decoded))
        return buffer_span(decoded);
    return file;
}

bool staple_load(staple *loaded, const char *path, const credential *subject, fault *why) {
    *loaded = (staple){0};
    buffer file = {0}, decoded = {0};
    bool done = file_read(path, STAPLE_LIMIT, &file, why) &&
                decode(loaded, unwrap(buffer_span(&file), &decoded), subject->leaf, path, why);
    buffer_free(&file);
    buffer_free(&decoded);
    return done;
}

void staple_free(staple *loaded) {
    free((void *)loaded->response.data);
    *loaded = (staple){0};
}

bool staple_use(const staple *loaded, SSL *connection) {
    if (loaded->stale_s <= time(NULL))
        return false;
    void *copy = memory_checked(OPENSSL_memdup(loaded->response.data, loaded->response.size));
    SSL_set_tlsext_status_ocsp_resp(connection, copy, (long)loaded->response.size);
    return true;
}
