#include "proxy/store/slot.h"

#include "base/core/cursor.h"

#include <xxhash.h>

#define SLOT_SIZE ((size_t)16)
#define CHECKSUM_AT (SET_SIZE - 8)

static uint64_t word_at(const char *bytes) {
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    return be64toh(word);
}

static uint64_t bits(uint64_t word, unsigned lowest, unsigned count) {
    return word >> lowest & ((UINT64_C(1) << count) - 1);
}

slot slot_decode(const char *set_bytes, uint64_t set, size_t way) {
    uint64_t first = word_at(set_bytes + way * SLOT_SIZE);
    uint64_t second = word_at(set_bytes + way * SLOT_SIZE + 8);
    return (slot){
        .set = set,
        .way = way,
        .tag = (uint16_t)bits(first, 48, 16),
        .remainder = (uint32_t)bits(first, 28, 20),
        .check = (uint16_t)bits(first, 16, 12),
        .shares = (uint8_t)bits(first, 8, 8),
        .read_extra = (uint8_t)bits(first, 0, 8),
        .place = bits(second, 28, 36) * RECORD_ALIGNMENT,
        .size = (size_t)bits(second, 8, 20),
        .kind = (record_kind)bits(second, 7, 1),
        .uses = (uint8_t)bits(second, 4, 3),
        .cost = (uint8_t)bits(second, 0, 4),
    };
}

void slot_encode(const slot *it, char *set_bytes) {
    uint64_t first = (uint64_t)it->tag << 48 | (uint64_t)it->remainder << 28 |
                     (uint64_t)it->check << 16 | (uint64_t)it->shares << 8 | it->read_extra;
    uint64_t second = it->place / RECORD_ALIGNMENT << 28 | (uint64_t)it->size << 8 |
                      (uint64_t)it->kind << 7 | (uint64_t)it->uses << 4 | bits(it->cost, 0, 4);
    integer_store(set_bytes + it->way * SLOT_SIZE, first, 8);
    integer_store(set_bytes + it->way * SLOT_SIZE + 8, second, 8);
}

bool slot_is_within(const slot *it, const volume_shape *shape) {
    return it->place / shape->segment_size < shape->segment_count &&
           it->place % shape->segment_size + record_extent(it->size) <= shape->segment_size;
}

/* Full-size fragments rank highest, since losing one loses a large object, which may still be being
 * written. */
unsigned slot_rank(const slot *it) {
    return it->uses + (it->size == FRAGMENT_SIZE ? USES_MOST + 1U : 0);
}

static uint64_t checksum_of(const char *set_bytes, uint64_t set, uint64_t salt) {
    return XXH3_64bits_withSeed(set_bytes, CHECKSUM_AT, salt + set);
}

void slot_set_seal(char *set_bytes, uint64_t set, uint64_t salt) {
    integer_store(set_bytes + CHECKSUM_AT, checksum_of(set_bytes, set, salt), 8);
}

bool slot_set_is_sound(const char *set_bytes, uint64_t set, uint64_t salt) {
    return word_at(set_bytes + CHECKSUM_AT) == checksum_of(set_bytes, set, salt);
}

bool slot_set_is_blank(const char *set_bytes) {
    static const char blank[SET_SIZE];
    return memcmp(set_bytes, blank, SET_SIZE) == 0;
}
