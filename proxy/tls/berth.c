#include "proxy/tls/berth.h"

#include "base/core/memory.h"
#include "proxy/tls/memory.h"

#include <string.h>

enum { BERTH_SIZE = 8192, LINE_WORDS = 8, GROUP_WORDS = 64 };
enum { GROUP_COUNT = BERTH_SIZE / 8 / GROUP_WORDS };

/* A berth's words that are not zero, and a bit for each to say where it goes. */
typedef struct berth_image {
    uint64_t present[GROUP_COUNT];
    uint64_t words[];
} berth_image;

void berth_set_init(berth_set *set) {
    *set = (berth_set){0};
    list_init(&set->vacant);
    for (size_t i = 0; i < BERTH_COUNT; i++) {
        set->items[i].vacant = &set->vacant;
        list_push_back(&set->vacant, &set->items[i].link);
    }
}

void berth_set_free(berth_set *set) {
    for (size_t i = 0; i < BERTH_COUNT; i++)
        free(set->items[i].words);
}

/* Most of an object is long runs of zeros, which this passes a cache line at a time. */
static uint64_t present_in_group(const uint64_t *words) {
    uint64_t present = 0;
    for (size_t first = 0; first < GROUP_WORDS; first += LINE_WORDS) {
        const uint64_t *line = words + first;
        if (!(line[0] | line[1] | line[2] | line[3] | line[4] | line[5] | line[6] | line[7]))
            continue;
        uint64_t bits = 0;
#pragma GCC unroll 8
        for (size_t i = 0; i < LINE_WORDS; i++)
            bits |= (uint64_t)(line[i] != 0) << i;
        present |= bits << first;
    }
    return present;
}

/* Leaves `words` all zero. */
static berth_image *pack(uint64_t *words) {
    uint64_t present[GROUP_COUNT];
    size_t count = 0;
    for (size_t i = 0; i < BERTH_SIZE / sizeof *words; i += LINE_WORDS)
        __builtin_prefetch(&words[i]);
    for (size_t group = 0; group < GROUP_COUNT; group++) {
        present[group] = present_in_group(words + group * GROUP_WORDS);
        count += (size_t)__builtin_popcountll(present[group]);
    }
    berth_image *image = memory_alloc(sizeof *image + count * sizeof *words);
    memcpy(image->present, present, sizeof present);
    uint64_t *next = image->words;
    for (size_t group = 0; group < GROUP_COUNT; group++) {
        for (uint64_t bits = present[group]; bits; bits &= bits - 1) {
            uint64_t *word = &words[group * GROUP_WORDS + (size_t)__builtin_ctzll(bits)];
            *next++ = *word;
            *word = 0;
        }
    }
    return image;
}

/* Into an empty berth. Frees the image, which holds the connection's keys. */
static void unpack(berth_image *image, uint64_t *words) {
    const uint64_t *next = image->words;
    for (size_t group = 0; group < GROUP_COUNT; group++)
        for (uint64_t bits = image->present[group]; bits; bits &= bits - 1)
            words[group * GROUP_WORDS + (size_t)__builtin_ctzll(bits)] = *next++;
    memory_free_secret(image, (size_t)((const char *)next - (const char *)image));
}

/* Leaves the berth all zero, as a vacant one is, and makes `tenant` its occupant. */
static void clear_for(berth *home, berth_tenant *tenant) {
    ASSERT(!home->is_at_work);
    if (home->occupant)
        home->occupant->image = pack(home->words);
    list_remove(&home->link);
    home->occupant = tenant;
}

static void vacate(berth *home) {
    memset(home->words, 0, BERTH_SIZE);
    home->occupant = NULL;
    list_push_front(home->vacant, &home->link);
}

void berth_take_turn(berth_tenant *tenant) {
    clear_for(tenant->home, tenant);
    unpack(tenant->image, tenant->home->words);
    tenant->image = NULL;
}

static berth *choose(berth_set *set) {
    berth *home = list_is_empty(&set->vacant) ? &set->items[set->next_to_share++ % BERTH_COUNT]
                                              : CONTAINER_OF(set->vacant.next, berth, link);
    if (!home->words)
        home->words = memory_zeroed(1, BERTH_SIZE);
    return home;
}

void berth_move_in(berth_tenant *tenant, berth_set *set, SSL_CTX *context) {
    *tenant = (berth_tenant){0};
    if (set && !set->is_unsuited) {
        berth *home = tenant->home = choose(set);
        clear_for(home, tenant);
        tls_memory_begin_loan(home->words, BERTH_SIZE);
        tenant->address = memory_checked(SSL_new(context));
        tls_memory_end_loan();
        if ((void *)tenant->address == home->words)
            return;
        set->is_unsuited = true;
        berth_move_out(tenant);
    }
    tenant->address = memory_checked(SSL_new(context));
}

void berth_move_out(berth_tenant *tenant) {
    SSL *object = berth_enter(tenant);
    tls_memory_begin_loan(tenant->home ? tenant->home->words : NULL, 0);
    SSL_free(object);
    tls_memory_end_loan();
    if (tenant->home)
        vacate(tenant->home);
    *tenant = (berth_tenant){0};
}
