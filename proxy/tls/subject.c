#include "proxy/tls/subject.h"

#include "base/core/memory.h"

#include <openssl/err.h>
#include <openssl/x509.h>

/* Steps into the element at `*at`, and gives the size of its contents; -1 if it is malformed. */
static long enter(const uint8_t **at, const uint8_t *end, int *tag_class) {
    enum { FAILED = 0x80 };
    long size;
    int tag;
    return ASN1_get_object(at, &size, &tag, tag_class, end - *at) & FAILED ? -1 : size;
}

/* Reading the whole certificate would decode its key, which takes longer than a resumed handshake.
 * The subject follows the optional version, the serial number, the algorithm, the issuer and the
 * validity (RFC 5280 §4.1). */
static X509_NAME *read_subject(span der) {
    const uint8_t *at = (const uint8_t *)der.data, *end = at + der.size;
    int tag_class;
    for (int depth = 0; depth < 2; depth++)
        if (enter(&at, end, &tag_class) < 0)
            return NULL;
    for (int passed = 0; passed < 4; passed += tag_class == V_ASN1_UNIVERSAL) {
        long size = enter(&at, end, &tag_class);
        if (size < 0)
            return NULL;
        at += size;
    }
    return d2i_X509_NAME(NULL, &at, end - at);
}

char *tls_subject_format(span der) {
    X509_NAME *subject = read_subject(der);
    if (!subject) {
        ERR_clear_error();
        return NULL;
    }
    BIO *out = memory_checked(BIO_new(BIO_s_mem()));
    X509_NAME_print_ex(out, subject, 0, XN_FLAG_RFC2253);
    char *bytes;
    long size = BIO_get_mem_data(out, &bytes);
    char *text = memory_copy(size > 0 ? bytes : "", (size_t)size);
    BIO_free(out);
    X509_NAME_free(subject);
    return text;
}
