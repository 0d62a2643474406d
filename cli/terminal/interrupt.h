/* Ctrl-C for commands that have something to finish or clean up. The signal is blocked and stays
 * pending, so any thread can ask about it at any time. */
#pragma once

#include "base/core/compiler.h"

/* Holds back SIGINT, SIGTERM and SIGHUP. Call it before starting a thread. */
void interrupt_hold(void);
bool interrupt_is_pending(void);

/* False if cut short by an interrupt. `due_ms` is on the monotonic clock. */
bool interrupt_sleep(uint64_t duration_ms);
bool interrupt_sleep_until(uint64_t due_ms);

/* Every wait checks for an interrupt at least this often. */
enum { INTERRUPT_POLL_MS = 50 };
