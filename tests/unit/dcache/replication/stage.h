/* Stages single events in the simulator's world, on a network that loses nothing unless told to. */
#pragma once

#include "tests/sim/world.h"

/* What the last ticket came to. */
typedef struct stage {
    world *farm;
    sim_node *nodes;
    tier_ticket ticket;
    bool is_answered;
    tier_answer answer;
    uint64_t asked_us, took_us;
    uint64_t done_count; /* of all tickets */
    unsigned confirmed;  /* a bit for each node */
} stage;

/* Repositories come first. Nothing runs until stage_start, which waits for the farm to form. */
void stage_create(stage *set, size_t repositories, size_t proxies, bool multicast);
void stage_start(stage *set);
void stage_open(stage *set, size_t repositories, size_t proxies, bool multicast);

/* Key `number` of a table, with a value of `size` bytes that lives an hour. */
record stage_write(stage *set, size_t node, uint8_t table, uint32_t number, size_t size);
void stage_look_up(stage *set, size_t node, uint8_t table, uint32_t number);

/* Runs until the last ticket is answered. */
tier_answer stage_await(stage *set);

/* Its time to live, or 0 if the node lacks it. Checks the value. */
uint64_t stage_ttl_ms(const stage *set, size_t node, uint8_t table, uint32_t number);
size_t stage_count(const stage *set, size_t node);

communicator *stage_net(const stage *set, size_t node);
tier_status stage_status(const stage *set, size_t node);

/* Both ways, from everyone. */
void stage_cut_off(stage *set, size_t node, bool is_cut);

enum { STAGE_TTL_MS = 3600 * 1000 };
