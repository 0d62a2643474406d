/* How well the store keeps what is popular. */
#include "base/core/clock.h"
#include "base/core/list.h"
#include "base/core/memory.h"
#include "tests/bench/store/bench.h"

#include <stdio.h>

#define OBJECT_SIZE (16 * KIB)

/* A look-up, and on a miss the store. Returns whether it hit. */
static bool request(store_client *client, uint64_t number) {
    bool hit = bench_has(client, number, OBJECT_SIZE);
    if (!hit)
        bench_put(client, number, OBJECT_SIZE);
    return hit;
}

static int compare_times(const void *a, const void *b) {
    uint64_t first = *(const uint64_t *)a, second = *(const uint64_t *)b;
    return (first > second) - (first < second);
}

/* The popular objects fill a quarter of the disk and eight times the memory. Between every two
 * requests for them, an object is stored that is never asked for. */
void bench_overwriting(const bench *run) {
    uint64_t size = 128 * MIB / run->divisor, per_pass = size / OBJECT_SIZE;
    store_client client;
    bench_open(&client, run, size / 32, size, 4 * KIB);
    zipf popular = zipf_create(per_pass / 4, 0.6);
    for (uint64_t i = 0; i < popular.count; i++)
        request(&client, i);

    uint64_t *times_us = memory_zeroed(2 * per_pass, sizeof *times_us), unwanted = per_pass;
    for (int pass = 0; pass <= 5; pass++) {
        size_t hits = 0;
        for (uint64_t i = 0; i < 2 * per_pass; i++) {
            uint64_t start_us = clock_monotonic_us();
            if (request(&client, zipf_next(&popular)))
                times_us[hits++] = clock_monotonic_us() - start_us;
            if (i % 2)
                bench_put(&client, unwanted++, OBJECT_SIZE);
        }
        qsort(times_us, hits, sizeof *times_us, compare_times);
        printf(pass ? "While it is overwritten, pass %d" : "While the store first fills", pass);
        printf("\t%.1f%% hits, p50 %u us, p99 %u us\t%s\n", 50.0 * (double)hits / (double)per_pass,
               (unsigned)times_us[hits / 2], (unsigned)times_us[hits * 99 / 100],
               pass ? "as at first" : "");
    }
    free(times_us);
    free(popular.cumulative);
    bench_close(&client);
}

/* Plain FIFO or LRU over objects of one size, with nothing spent on an index or on free space. */
typedef struct plain_cache {
    list order, *links;
    size_t count, capacity, hits;
    bool moves_on_hit;
} plain_cache;

static void plain_request(plain_cache *cache, uint64_t number) {
    list *link = &cache->links[number];
    bool hit = list_is_linked(link);
    cache->hits += hit;
    if (hit && !cache->moves_on_hit)
        return;
    list_remove(link);
    list_push_back(&cache->order, link);
    if (!hit && cache->count++ >= cache->capacity)
        list_pop_front(&cache->order);
}

/* Zipf requests over ten times the capacity. After every four capacities' worth of them comes a
 * scan of one capacity of objects never seen before. The first two such rounds only warm up. */
static void compare_ratios(store_client *client, size_t capacity, const char *what) {
    enum { ROUNDS = 8, WARM_ROUNDS = 2 };
    zipf popular = zipf_create(10 * capacity, 0.9);
    plain_cache plain[2];
    for (size_t i = 0; i < COUNT_OF(plain); i++) {
        plain[i] = (plain_cache){.capacity = capacity, .moves_on_hit = i == 1};
        plain[i].links = memory_zeroed(popular.count + ROUNDS * capacity, sizeof(list));
        list_init(&plain[i].order);
    }

    size_t hits = 0;
    for (size_t round = 0, scanned = popular.count; round < ROUNDS; round++) {
        if (round == WARM_ROUNDS)
            hits = plain[0].hits = plain[1].hits = 0;
        for (size_t i = 0; i < 5 * capacity; i++) {
            uint64_t number = i < 4 * capacity ? zipf_next(&popular) : scanned++;
            hits += request(client, number);
            plain_request(&plain[0], number);
            plain_request(&plain[1], number);
        }
    }
    double percent = 100.0 / (double)((size_t)(ROUNDS - WARM_ROUNDS) * 5 * capacity);
    printf("Hit ratio on Zipf 0.9 with scans, %s\t%.1f%%\tFIFO %.1f%%, LRU %.1f%%\n", what,
           (double)hits * percent, (double)plain[0].hits * percent,
           (double)plain[1].hits * percent);
    free(plain[0].links);
    free(plain[1].links);
    free(popular.cumulative);
    bench_close(client);
}

void bench_hit_ratio(const bench *run) {
    uint64_t size = MAX(64 * MIB / run->divisor, 16 * MIB);
    store_client client;
    bench_open(&client, run, size, 0, 4 * KIB);
    compare_ratios(&client, size / OBJECT_SIZE, "in memory");
    bench_open(&client, run, size / 64, size, 4 * KIB);
    compare_ratios(&client, size / OBJECT_SIZE, "on disk");
}
