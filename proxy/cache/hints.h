/* Two small facts about names, in fixed tables that any thread uses with no lock. Names may share a
 * place, which costs at worst a wait or a fetch. No I/O. */
#pragma once

#include "base/span.h"

#include <stdatomic.h>

#define HINT_PLACES 32768
#define HINT_UNSHARED_MS 120000

typedef struct hints {
    uint64_t seed;
    _Atomic uint64_t unshared[HINT_PLACES]; /* 32 bits of the key, then a time in seconds */
    _Atomic uint32_t changes[HINT_PLACES];
} hints;

typedef struct hint_key {
    uint64_t hash;
} hint_key;

hint_key hints_key(const hints *table, span name);

/* Whether the name lately gave a response that nobody else could use, so that waiting for another
 * client's fetch would be in vain. Requests with credentials are marked apart from those without.
 */
bool hints_is_unshared(const hints *table, hint_key key, bool has_credentials, uint64_t now_ms);
void hints_mark_unshared(hints *table, hint_key key, bool has_credentials, uint64_t now_ms);
void hints_mark_shared(hints *table, hint_key key, bool has_credentials);

/* A number that moves when an unsafe request changes the resource. A fetch during which it moved
 * may have brought what was there before. */
uint32_t hints_changes(const hints *table, hint_key key);
void hints_count_change(hints *table, hint_key key);
