/* The metrics of clients' handshakes. Any thread. */
#pragma once

#include "proxy/tls/session.h"

void counters_note_handshake(int protocol_version, bool is_resumed, resumption outcome);

enum { COUNTERS_RATE_LIMITED = -1 };

/* `openssl_reason` is 0 where the connection ended or ran out of time, or else the above. */
void counters_note_failure(int openssl_reason);

/* How the write of a new session ended. */
void counters_note_stored(dcache_result result);
void counters_note_ack_wait(uint64_t waited_us);
void counters_note_lookup(uint64_t waited_us);
