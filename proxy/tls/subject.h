/* The subject of a certificate, as text. */
#pragma once

#include "base/core/span.h"

/* In the form of RFC 2253, such as `CN=ann,O=Example`, and in ASCII. NULL if `der` is no
 * certificate. Release with free(). */
char *tls_subject_format(span der);
