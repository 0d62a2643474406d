/* What this build can do about HTTP/3. The libraries are optional: see mk/build.mk. */
#pragma once

#include "base/config/config.h"

/* For a listener's `http3: true`, which lies at `field`. Reports a fault if the build has no
 * HTTP/3, and warns if the ngtcp2 in use has known ways to abort. */
void http3_check_support(config *file, const void *field);
