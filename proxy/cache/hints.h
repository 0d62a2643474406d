/* Two small facts about names, in fixed tables that any thread uses with no lock. Names may share a
 * place, which costs at worst a wait or a fetch. No I/O. */
#pragma once

#include "base/core/span.h"

#include <stdatomic.h>

#define HINT_PLACES 32768
#define HINT_UNSHARED_MS 120000
#define HINT_STREAK_MOST 255

typedef struct hints {
    uint64_t seed;
    _Atomic uint64_t unshared[HINT_PLACES]; /* bits: 24 of the key, 8 of streak, 32 of expiry */
    _Atomic uint32_t changes[HINT_PLACES];
} hints;

typedef struct hint_key {
    uint64_t hash;
} hint_key;

hint_key hints_key(const hints *table, span name);

/* How many responses in a row, up to HINT_STREAK_MOST, the name has lately given that nobody else
 * could use. After one, waiting for another client's fetch is likely in vain. Requests with
 * credentials are counted apart from those without. */
unsigned hints_unshared_streak(const hints *table, hint_key key, bool has_credentials,
                               uint64_t now_ms);
void hints_mark_unshared(hints *table, hint_key key, bool has_credentials, uint64_t now_ms);
void hints_mark_shared(hints *table, hint_key key, bool has_credentials);

/* A number that moves when an unsafe request changes the resource. A fetch during which it moved
 * may have brought what was there before. */
uint32_t hints_changes(const hints *table, hint_key key);
void hints_count_change(hints *table, hint_key key);
