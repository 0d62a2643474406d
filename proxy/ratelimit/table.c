#include "proxy/ratelimit/table.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/telemetry/metrics.h"

#include <pthread.h>
#include <xxhash.h>

enum { SHARDS = 64, WAYS = 8 };

/* A tag is a key whose lowest bits are replaced by these. An empty place has the tag 0. */
enum { TAG_USED = 1, TAG_OVER = 2, TAG_SHARED = 4, TAG_FLAGS = 7 };

enum { LOSS_EVICTED, LOSS_UNTRACKED };
static const char *const loss_names[] = {"evicted", "untracked"};
METRIC_COUNTER_BY(losses, METRICS_PROXY, "tlsfarm_rate_limit_keys_lost_total",
                  "Keys that the table of rate limits had no room for: forgotten early, or never "
                  "remembered.",
                  "how", loss_names);

/* The tags lie together, so that a search reads little memory. */
typedef struct bucket_set {
    uint64_t tags[WAYS];
    struct {
        int64_t own_ns, farm_ns;
    } times[WAYS];
} bucket_set;

typedef struct table_shard {
    pthread_mutex_t lock;
    bucket_set *sets; /* NULL until the first key */
} table_shard;

struct rate_table {
    uint64_t seed, sets_per_shard;
    table_shard shards[SHARDS];
};

typedef struct table_place {
    bucket_set *set; /* NULL: none */
    size_t way;
} table_place;

/* The two sets that a key may lie in, with their shard locked. */
typedef struct key_search {
    table_shard *shard;
    bucket_set *sets[2];
    uint64_t tag;
} key_search;

rate_table *rate_table_create(uint64_t memory_bytes, uint64_t seed) {
    rate_table *table = NEW(rate_table);
    table->seed = seed;
    table->sets_per_shard = MAX(memory_bytes / SHARDS / sizeof(bucket_set), 1);
    for (size_t i = 0; i < SHARDS; i++)
        pthread_mutex_init(&table->shards[i].lock, NULL);
    return table;
}

void rate_table_destroy(rate_table *table) {
    for (size_t i = 0; i < SHARDS; i++) {
        pthread_mutex_destroy(&table->shards[i].lock);
        free(table->shards[i].sets);
    }
    free(table);
}

static key_search search_begin(rate_table *table, rate_key key) {
    enum { SET_BITS = 29, SET_MASK = (1 << SET_BITS) - 1 };
    uint64_t tag = (key & ~(uint64_t)TAG_FLAGS) | TAG_USED;
    uint64_t hash = XXH3_64bits_withSeed(&tag, sizeof tag, table->seed);
    table_shard *shard = &table->shards[hash >> 2 * SET_BITS];
    pthread_mutex_lock(&shard->lock);
    if (!shard->sets)
        shard->sets = memory_zeroed(table->sets_per_shard, sizeof(bucket_set));
    uint64_t first = (hash & SET_MASK) * table->sets_per_shard >> SET_BITS;
    uint64_t second = (hash >> SET_BITS & SET_MASK) * table->sets_per_shard >> SET_BITS;
    return (key_search){shard, {&shard->sets[first], &shard->sets[second]}, tag};
}

static void search_end(const key_search *search) {
    pthread_mutex_unlock(&search->shard->lock);
}

static table_place find(const key_search *search) {
    for (size_t i = 0; i < COUNT_OF(search->sets); i++)
        for (size_t way = 0; way < WAYS; way++)
            if ((search->sets[i]->tags[way] & ~(uint64_t)(TAG_OVER | TAG_SHARED)) == search->tag)
                return (table_place){search->sets[i], way};
    return (table_place){0};
}

static rate_bucket load(table_place place) {
    uint64_t tag = place.set ? place.set->tags[place.way] : 0;
    if (tag == 0)
        return RATE_BUCKET_UNUSED;
    return (rate_bucket){.own_ns = place.set->times[place.way].own_ns,
                         .farm_ns = place.set->times[place.way].farm_ns,
                         .is_over = tag & TAG_OVER,
                         .is_shared = tag & TAG_SHARED};
}

/* Does nothing with no place. */
static void save(table_place place, uint64_t tag, const rate_bucket *bucket) {
    if (!place.set)
        return;
    place.set->tags[place.way] =
        tag | (bucket->is_over ? TAG_OVER : 0) | (bucket->is_shared ? TAG_SHARED : 0);
    place.set->times[place.way].own_ns = bucket->own_ns;
    place.set->times[place.way].farm_ns = bucket->farm_ns;
}

/* Going way by way through both sets at once puts a key in the emptier one. */
static table_place choose_place(const key_search *search, int64_t now_ns) {
    table_place best = {0};
    int64_t best_paid_ns = INT64_MAX;
    for (size_t way = 0; way < WAYS; way++) {
        for (size_t i = 0; i < COUNT_OF(search->sets); i++) {
            table_place place = {search->sets[i], way};
            rate_bucket bucket = load(place);
            int64_t paid_ns = rate_bucket_paid_ns(&bucket);
            if (paid_ns < best_paid_ns && (!bucket.is_over || paid_ns <= now_ns)) {
                best = place;
                best_paid_ns = paid_ns;
            }
        }
    }
    if (best_paid_ns > now_ns)
        metric_add_at(&losses, best.set ? LOSS_EVICTED : LOSS_UNTRACKED, 1);
    return best;
}

rate_verdict rate_table_take(rate_table *table, rate_key key, const rate_terms *terms,
                             int64_t now_ns) {
    key_search search = search_begin(table, key);
    table_place place = find(&search);
    rate_bucket bucket = load(place);
    bool was_over = bucket.is_over;
    int64_t wait_ns = rate_bucket_take(&bucket, terms, now_ns);
    save(place.set ? place : choose_place(&search, now_ns), search.tag, &bucket);
    search_end(&search);
    return (rate_verdict){wait_ns, wait_ns > 0 && !was_over};
}

int64_t rate_table_wait_ns(rate_table *table, rate_key key, const rate_terms *terms,
                           int64_t now_ns) {
    key_search search = search_begin(table, key);
    rate_bucket bucket = load(find(&search));
    search_end(&search);
    return rate_bucket_wait_ns(&bucket, terms, now_ns);
}

void rate_table_refund(rate_table *table, rate_key key, const rate_terms *terms) {
    key_search search = search_begin(table, key);
    table_place place = find(&search);
    rate_bucket bucket = load(place);
    rate_bucket_refund(&bucket, terms);
    save(place, search.tag, &bucket);
    search_end(&search);
}

void rate_table_charge(rate_table *table, rate_key key, const rate_charge *charge, int64_t now_ns) {
    key_search search = search_begin(table, key);
    table_place place = find(&search);
    rate_bucket bucket = load(place);
    rate_bucket_charge(&bucket, charge, now_ns);
    save(place.set ? place : choose_place(&search, now_ns), search.tag, &bucket);
    search_end(&search);
}

static void save_set(bucket_set *set, int64_t now_ns, size_t most_bytes, buffer *out) {
    enum { SAVED_BYTES = 24 };
    for (size_t way = 0; way < WAYS && buffer_size(out) + SAVED_BYTES <= most_bytes; way++) {
        rate_bucket bucket = load((table_place){set, way});
        if (rate_bucket_paid_ns(&bucket) <= now_ns)
            continue;
        buffer_append_integer(out, set->tags[way], 8);
        buffer_append_integer(out, (uint64_t)bucket.own_ns, 8);
        buffer_append_integer(out, (uint64_t)bucket.farm_ns, 8);
    }
}

void rate_table_save(rate_table *table, int64_t now_ns, size_t most_bytes, buffer *out) {
    for (table_shard *shard = table->shards; shard < table->shards + SHARDS; shard++) {
        pthread_mutex_lock(&shard->lock);
        for (size_t i = 0; shard->sets && i < table->sets_per_shard; i++)
            save_set(&shard->sets[i], now_ns, most_bytes, out);
        pthread_mutex_unlock(&shard->lock);
    }
}

/* Keeps it where a bucket's arithmetic cannot overflow. */
static int64_t read_time(cursor *at) {
    int64_t time_ns = (int64_t)cursor_integer(at, 8);
    return MAX(MIN(time_ns, INT64_MAX / 4), INT64_MIN / 2);
}

void rate_table_load(rate_table *table, span saved, int64_t now_ns) {
    for (cursor at = cursor_over(saved); at.rest.size > 0;) {
        uint64_t tag = cursor_integer(&at, 8);
        rate_bucket bucket = {.is_over = tag & TAG_OVER, .is_shared = tag & TAG_SHARED};
        bucket.own_ns = read_time(&at);
        bucket.farm_ns = read_time(&at);
        if (at.failed)
            return;
        key_search search = search_begin(table, tag);
        table_place place = find(&search);
        save(place.set ? place : choose_place(&search, now_ns), search.tag, &bucket);
        search_end(&search);
    }
}
