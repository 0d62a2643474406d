/* Misuses each of our allocators in a child process, which AddressSanitizer must stop. */
#include "base/core/arena.h"
#include "base/core/block_cache.h"
#include "base/core/buffer.h"
#include "base/core/free_lists.h"
#include "proxy/store/block.h"
#include "tests/unit/unit.h"

#ifdef HAS_POISON

#include <pthread.h>
#include <sanitizer/asan_interface.h>
#include <sanitizer/lsan_interface.h>
#include <sys/wait.h>
#include <unistd.h>

enum { CAUGHT = 77, MORE_THAN_QUARANTINED = 5000 };

static bool is_child;

/* The sanitizer calls this before it writes its report, which is slow. */
void __asan_on_error(void) {
    if (is_child)
        _exit(CAUGHT);
}

static bool is_caught(void (*use)(void *), void *memory) {
    pid_t child = fork();
    if (child == 0) {
        is_child = true;
        close(STDERR_FILENO);
        use(memory);
        _exit(0);
    }
    int status;
    REQUIRE(waitpid(child, &status, 0) == child && WIFEXITED(status));
    return WEXITSTATUS(status) == CAUGHT;
}

static void write_byte(void *memory) {
    *(volatile char *)memory = 1;
}

static bool ends_at(char *memory, size_t size) {
    return !__asan_region_is_poisoned(memory, size) && is_caught(write_byte, memory + size);
}

static void flush_quarantine(void) {
    for (size_t i = 0; i < MORE_THAN_QUARANTINED; i++)
        free_lists_give(free_lists_take(1));
}

TEST(test_an_overrun_is_caught_between_neighbours_in_an_arena) {
    memory_arena arena = {0};
    char *odd = arena_alloc(&arena, 13), *even = arena_alloc(&arena, 16);
    char *last = arena_alloc(&arena, 8), *large = arena_alloc(&arena, 8 * KIB - 24);
    CU_ASSERT(odd < even && even < last && last < odd + 100); /* they do share a block */
    CU_ASSERT(!is_caught(write_byte, odd + 12));
    CU_ASSERT(ends_at(odd, 13) && ends_at(even, 16) && ends_at(large, 8 * KIB - 24));
    CU_ASSERT(is_caught(write_byte, even - 1));
    CU_ASSERT(is_caught(write_byte, last + KIB));
    arena_free_secret(&arena);
}

TEST(test_a_use_after_free_is_caught_though_the_same_size_was_taken_again) {
    memory_arena arena = {0};
    buffer queue = {0};
    block *fragment = block_create(4 * KIB);
    char *stale[] = {arena_alloc(&arena, 40), buffer_reserve(&queue, 40), free_lists_take(40),
                     fragment->data, (char *)&fragment->references};
    arena_free(&arena);
    buffer_free(&queue);
    free_lists_give(stale[2]);
    block_release(fragment);

    fragment = block_create(4 * KIB);
    char *fresh[] = {arena_alloc(&arena, 40), buffer_reserve(&queue, 40), free_lists_take(40),
                     fragment->data, (char *)&fragment->references};
    for (size_t i = 0; i < COUNT_OF(stale); i++)
        CU_ASSERT(is_caught(write_byte, stale[i]) && !is_caught(write_byte, fresh[i]));
    arena_free(&arena);
    buffer_free(&queue);
    free_lists_give(fresh[2]);
    block_release(fragment);
}

TEST(test_a_free_list_reuses_its_block_and_poisons_it_meanwhile) {
    flush_quarantine();
    free_lists_release();
    char *first = free_lists_take(1000);
    CU_ASSERT(ends_at(first, 1000));
    free_lists_give(first);
    flush_quarantine();
    CU_ASSERT(is_caught(write_byte, first));

    char *again = free_lists_take(990);
    CU_ASSERT(again == first && ends_at(again, 990));
    again = free_lists_resize(again, 2001);
    CU_ASSERT(ends_at(again, 2001));
    free_lists_give(again);
}

TEST(test_the_block_cache_reuses_its_block_and_poisons_it_meanwhile) {
    flush_quarantine();
    block_cache_release();
    size_t size = 2 * KIB;
    char *first = block_cache_take(&size);
    block_cache_give(first, size);
    flush_quarantine();
    CU_ASSERT(is_caught(write_byte, first + sizeof(void *)));

    char *again = block_cache_take(&size);
    CU_ASSERT(again == first && ends_at(again, size));
    block_cache_give(again, size);
}

TEST(test_the_store_reuses_its_block_and_poisons_it_meanwhile) {
    flush_quarantine();
    block *first = block_create(5000);
    char *data = first->data;
    CU_ASSERT(ends_at(data, 5000));
    block_release(first);
    flush_quarantine();
    CU_ASSERT(is_caught(write_byte, data + 100));

    block *again = block_create(4990);
    CU_ASSERT(again == first && ends_at(again->data, 4990));
    block_release(again);
}

static void resize(void *memory) {
    free_lists_give(free_lists_resize(memory, 100));
}

static void give_smallest_block(void *memory) {
    block_cache_give(memory, KIB);
}

TEST(test_a_second_free_is_caught) {
    void *empty = free_lists_take(0);
    size_t size = KIB;
    void *smallest = block_cache_take(&size);
    CU_ASSERT(!is_caught(free_lists_give, empty) && !is_caught(resize, empty));
    CU_ASSERT(!is_caught(give_smallest_block, smallest));
    free_lists_give(empty);
    give_smallest_block(smallest);
    CU_ASSERT(is_caught(free_lists_give, empty) && is_caught(resize, empty));
    CU_ASSERT(is_caught(give_smallest_block, smallest));
}

static void *free_one_of_each(void *unused) {
    size_t size = KIB;
    give_smallest_block(block_cache_take(&size));
    free_lists_give(free_lists_take(40));
    block_release(block_create(4 * KIB));
    return unused;
}

TEST(test_neither_kept_blocks_nor_those_of_an_ended_thread_count_as_leaks) {
    for (size_t i = 0; i < 3; i++)
        free_one_of_each(NULL);
    flush_quarantine();
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, free_one_of_each, NULL) == 0);
    pthread_join(thread, NULL);
    CU_ASSERT_EQUAL(__lsan_do_recoverable_leak_check(), 0);
}

#endif
