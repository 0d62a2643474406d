/* What Redis may see of records under one farm key: keyed-hash names and sealed values. No I/O.
 * Used by one thread at a time.
 *
 *     name:  tlsfarm:KEY_ID:HASH, in hex
 *     value: clock (8), writer (4), format (1), salt (16), nonce (8), the sealed record, tag (16)
 *
 * The version stands in the clear so that Redis can keep the later of two writes. The salt and the
 * nonce are a keyed hash of the record, so two different records never share them, even if the
 * process that seals them has been cloned or restored from a snapshot. */
#pragma once

#include "base/core/buffer.h"
#include "communicator/farm_key.h"
#include "dcache/records/record.h"

typedef struct redis_sealing redis_sealing;

typedef struct redis_name {
    char text[64];
} redis_name;

redis_sealing *redis_sealing_create(const farm_key *key);
void redis_sealing_destroy(redis_sealing *sealing);
uint32_t redis_sealing_key_id(const redis_sealing *sealing);

redis_name redis_sealing_name(redis_sealing *sealing, span key);

/* A SCAN pattern for every name that redis_sealing_name gives. */
redis_name redis_sealing_pattern(const redis_sealing *sealing);

/* The name of one of the farm's own structures. They share a slot. */
redis_name redis_sealing_structure_name(const redis_sealing *sealing, const char *what);

/* Each result lasts until the next call of the same function. */
span redis_sealing_seal(redis_sealing *sealing, const record *item);

/* False, counted and logged, for a value that was altered or made under another key. The caller
 * checks that the record is the one that it asked for. */
MUST_USE bool redis_sealing_open(redis_sealing *sealing, span value, record *item);

/* Lua: whether sealed value `a` is later than the one that begins at byte `at` of `b`. */
#define REDIS_LUA_IS_LATER                                                                         \
    "local function is_later(a, b, at) "                                                           \
    "  if #b < at + 11 then return true end "                                                      \
    "  for i = 0, 11 do "                                                                          \
    "    local x, y = a:byte(1 + i), b:byte(at + i) "                                              \
    "    if x ~= y then return x > y end "                                                         \
    "  end "                                                                                       \
    "  return false "                                                                              \
    "end "

/* Lua: Redis's own clock, in milliseconds. */
#define REDIS_LUA_NOW                                                                              \
    "local time = redis.call('TIME') "                                                             \
    "local now = time[1] * 1000 + math.floor(time[2] / 1000) "
