#include "proxy/tls/berth.h"

#include "base/memory.h"
#include "proxy/tls/memory.h"

#include <string.h>

enum { BERTH_SIZE = 8192, GROUP_WORDS = 64, GROUP_COUNT = BERTH_SIZE / 8 / GROUP_WORDS };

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

static berth_image *pack(const uint64_t *words) {
    uint64_t present[GROUP_COUNT] = {0};
    size_t count = 0;
    for (size_t group = 0; group < GROUP_COUNT; group++) {
        for (size_t bit = 0; bit < GROUP_WORDS; bit++)
            present[group] |= (uint64_t)(words[group * GROUP_WORDS + bit] != 0) << bit;
        count += (size_t)__builtin_popcountll(present[group]);
    }
    berth_image *image = memory_alloc(sizeof *image + count * sizeof *words);
    memcpy(image->present, present, sizeof present);
    uint64_t *next = image->words;
    for (size_t group = 0; group < GROUP_COUNT; group++)
        for (uint64_t bits = present[group]; bits; bits &= bits - 1)
            *next++ = words[group * GROUP_WORDS + (size_t)__builtin_ctzll(bits)];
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
    if (home->occupant) {
        home->occupant->image = pack(home->words);
        memset(home->words, 0, BERTH_SIZE);
    }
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
