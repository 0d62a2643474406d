/* The directory's slots, and the sets of SET_SIZE bytes that hold them, as they lie on disk.
 * docs/internals/store.md has the layout. No I/O. */
#pragma once

#include "proxy/store/record.h"
#include "proxy/store/shape.h"

#define USES_MOST 7
#define SHARES_MOST 255 /* a count that reaches this is never lowered */
#define READ_EXTRA_UNIT KIB
#define READ_EXTRA_MOST 255
#define PAYLOAD_MOST (MIB - 1)

typedef struct slot {
    uint64_t set;
    size_t way;
    uint16_t tag;
    uint32_t remainder; /* see remainder_of */

    record_kind kind;
    uint64_t place;
    size_t size;    /* of the payload */
    uint16_t check; /* see slot_check */
    uint8_t uses, cost;
    uint8_t shares;     /* a fragment: the alternates that use it; a vector: the alternates in it */
    uint8_t read_extra; /* a vector: the KiB behind it that hold its small body */
} slot;

/* Some bits of the record's checksum. Its slot keeps them, to tell this version of the record from
 * any other. */
static inline uint16_t slot_check(const record *stored) {
    return stored->checksum & 0xfff;
}

slot slot_decode(const char *set_bytes, uint64_t set, size_t way);

/* Into its way. The set then needs slot_set_seal. */
void slot_encode(const slot *it, char *set_bytes);

bool slot_is_within(const slot *it, const volume_shape *shape);

/* A full set evicts the slot of lowest rank. */
unsigned slot_rank(const slot *it);

/* `salt` is the volume's id. A set that was never written is blank, and not sound. */
void slot_set_seal(char *set_bytes, uint64_t set, uint64_t salt);
bool slot_set_is_sound(const char *set_bytes, uint64_t set, uint64_t salt);
bool slot_set_is_blank(const char *set_bytes);
