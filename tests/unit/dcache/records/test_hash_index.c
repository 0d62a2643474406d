#include "base/core/random.h"
#include "dcache/records/hash_index.h"
#include "tests/unit/unit.h"

enum { ITEMS = 300, STEPS = 6000 };

typedef struct item {
    uint32_t hash;
    bool is_held;
    unsigned times_found;
} item;

/* Many share a hash, or crowd at either end, where searches wrap round. */
static uint32_t draw_hash(random_sequence *dice) {
    uint32_t any = (uint32_t)random_next(dice), few = (uint32_t)(random_next(dice) % 4);
    const uint32_t choices[] = {few, UINT32_MAX - few, UINT32_MAX - any / 64, any, any, any};
    return choices[random_next(dice) % COUNT_OF(choices)];
}

static void note_found(const hash_index *index, uint32_t least, uint32_t greatest) {
    hash_search search = hash_index_search(index, least, greatest);
    for (item *found; (found = hash_search_next(&search));)
        found->times_found++;
}

/* Clears the counts as it goes. */
static bool each_held_was_found_once(item *items) {
    bool agrees = true;
    for (size_t i = 0; i < ITEMS; i++) {
        agrees &= items[i].times_found == (unsigned)items[i].is_held;
        items[i].times_found = 0;
    }
    return agrees;
}

TEST(test_searches_find_each_item_once_as_the_index_grows_and_shrinks) {
    item items[ITEMS] = {0};
    hash_index index = {0};
    random_sequence dice = {1};
    size_t most_capacity = 0;
    for (size_t step = 0; step < STEPS; step++) {
        item *chosen = &items[random_next(&dice) % ITEMS];
        bool holds = step < STEPS / 2 && random_next(&dice) % 4 != 0;
        if (chosen->is_held)
            hash_index_remove(&index, chosen->hash, chosen);
        chosen->hash = draw_hash(&dice);
        if ((chosen->is_held = holds))
            hash_index_add(&index, chosen->hash, chosen);

        uint32_t cut = draw_hash(&dice) / 2 + 1;
        note_found(&index, 0, cut);
        note_found(&index, cut + 1, UINT32_MAX);
        REQUIRE(each_held_was_found_once(items));
        note_found(&index, chosen->hash, chosen->hash);
        REQUIRE(chosen->times_found == (unsigned)holds);
        each_held_was_found_once(items);
        most_capacity = MAX(most_capacity, index.capacity);
    }
    CU_ASSERT(index.capacity < most_capacity / 8);
    hash_index_free(&index);
}
