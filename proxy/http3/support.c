#include "proxy/http3/support.h"

#include "proxy/http3/library.h"

/* The first version with the fixes that docs/internals/quic.md lists, except the one that no
 * version has. */
enum { FIRST_MENDED_VERSION = 0x010f00 };

void http3_check_support(config *file, const void *field) {
    const ngtcp2_info *library = ngtcp2_version(0);
    if (library->version_num < FIRST_MENDED_VERSION)
        config_warn(file, field,
                    "http3: ngtcp2 %s has assertions that a client can reach. The known cases are "
                    "kept from it, but another would end the process; for a public listener, build "
                    "with ngtcp2 1.15 or later",
                    library->version_str);
}
