/* The allocator that OpenSSL uses: per-thread free lists, and optional wiping of freed memory. */
#pragma once

#include "base/core/compiler.h"

/* Call it first in main(): it does nothing once OpenSSL has allocated. */
void tls_memory_install(void);

/* While wiping is on, everything that OpenSSL frees on this thread is zeroed first. Turn it on to
 * read a private key: OpenSSL's decoders make copies of it, which they do not wipe. */
void tls_memory_set_wiping(bool is_on);
