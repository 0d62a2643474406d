#include "base/core/memory.h"
#include "base/core/random.h"
#include "proxy/store/open_directory.h"
#include "tests/unit/unit.h"

enum { KEY_COUNT = 300 };

/* All keys fall in one slice. They have few hashes, near the end of every size of table, so that
 * their runs of slots mingle and wrap around. */
static store_key key_for(size_t number) {
    store_key key = {
        {[7] = (uint8_t)(250 + number % 23), [8] = (uint8_t)number, [9] = (uint8_t)(number >> 8)}};
    memset(key.bytes, number % 23 < 6 ? 0xff : 0, 7);
    return key;
}

static open_item *find(open_directory *directory, size_t number) {
    store_key key = key_for(number);
    open_slice *slice = open_directory_lock(directory, &key);
    open_item *found = open_slice_find(slice, &key);
    open_slice_unlock(slice);
    CU_ASSERT(!found || !open_item_release(directory, found));
    return found;
}

static open_item *put(open_directory *directory, size_t number) {
    open_item *item = NEW(open_item);
    item->key = key_for(number);
    item->references = 1;
    open_slice *slice = open_directory_lock(directory, &item->key);
    open_slice_put(slice, item);
    open_slice_unlock(slice);
    return item;
}

static void release(open_directory *directory, open_item *item) {
    CU_ASSERT(!item || open_item_release(directory, item));
    free(item);
}

TEST(test_items_with_colliding_keys_are_found_as_others_come_and_go) {
    open_directory directory;
    open_directory_init(&directory);
    open_item *listed[KEY_COUNT] = {0};
    random_sequence seed = {1};
    for (int step = 0; step < 4000; step++) {
        size_t number = random_below(&seed, KEY_COUNT);
        open_item *old = listed[number];
        listed[number] = random_chance(&seed, 0.6) ? put(&directory, number) : NULL;
        CU_ASSERT(!old || old->listed == !listed[number]);
        release(&directory, old);
        for (size_t i = (size_t)step % 10; i < KEY_COUNT; i += 10)
            CU_ASSERT_PTR_EQUAL(find(&directory, i), listed[i]);
    }

    size_t count, expected_count = 0;
    open_item **all = open_slice_find_all(&directory.slices[0], &count);
    for (size_t i = 0; i < count; i++)
        CU_ASSERT_FALSE(open_item_release(&directory, all[i]));
    free(all);
    for (size_t i = 0; i < KEY_COUNT; i++) {
        expected_count += listed[i] != NULL;
        release(&directory, listed[i]);
    }
    CU_ASSERT_EQUAL(count, expected_count);
    open_directory_free(&directory);
}
