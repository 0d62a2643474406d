/* OpenSSL's allocator, once tls_memory_install has put ours in place. */
#pragma once

#include "base/core/compiler.h"

/* Until tls_memory_end_loan, on this thread: freeing `place` does nothing, and the very next
 * allocation is made there if it fills more than a quarter of `room`. */
void tls_memory_begin_loan(void *place, size_t room);
void tls_memory_end_loan(void);

/* While it is on, all that OpenSSL frees on this thread is wiped. Its decoders copy a private key
 * as they would any other bytes. Not during a loan. */
void tls_memory_set_wiping(bool is_on);
