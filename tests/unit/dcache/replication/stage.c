#include "tests/unit/dcache/replication/stage.h"

#include "base/core/cursor.h"
#include "base/telemetry/log.h"
#include "tests/unit/unit.h"

enum { KEY_SIZE = 5 };

static span make_key(char room[KEY_SIZE], uint8_t table, uint32_t number) {
    integer_store(room, (uint64_t)table << 32 | number, KEY_SIZE);
    return span_make(room, KEY_SIZE);
}

static span make_value(size_t size) {
    static char pattern[RECORD_VALUE_MAX];
    for (size_t i = 0; i < size; i++)
        pattern[i] = (char)(i % 251);
    return span_make(pattern, size);
}

static void on_answered(process *proc, tier_ticket ticket, tier_answer answer) {
    stage *set = proc->node->farm->context;
    set->done_count += answer == TIER_DONE;
    if (ticket != set->ticket)
        return;
    CU_ASSERT_FALSE(set->is_answered);
    set->is_answered = true;
    set->answer = answer;
    set->took_us = set->farm->now_us - set->asked_us;
}

static void on_confirmed(process *proc, tier_ticket ticket, uint64_t member_id) {
    stage *set = proc->node->farm->context;
    CU_ASSERT(ticket == set->ticket);
    for (size_t i = 0; i < set->farm->node_count; i++)
        if (set->nodes[i].running && set->nodes[i].running->host.id == member_id)
            set->confirmed |= 1U << i;
}

void stage_create(stage *set, size_t repositories, size_t proxies, bool multicast) {
    log_set_level(LOG_SILENT);
    world *farm = world_create(1, repositories + proxies, repositories, false);
    *set = (stage){.farm = farm, .nodes = farm->nodes};
    farm->multicast = multicast;
    farm->context = set;
    farm->watch = (watcher){.answered = on_answered, .confirmed = on_confirmed};
}

void stage_start(stage *set) {
    for (size_t i = 0; i < set->farm->node_count; i++)
        node_start(&set->nodes[i]);
    REQUIRE(world_run_until_formed(set->farm, 5 * SECOND));
    world_run_for(set->farm, SECOND);
}

void stage_open(stage *set, size_t repositories, size_t proxies, bool multicast) {
    stage_create(set, repositories, proxies, multicast);
    stage_start(set);
}

static tier_ticket next_ticket(stage *set) {
    set->is_answered = false;
    set->asked_us = set->farm->now_us;
    return ++set->ticket;
}

record stage_write(stage *set, size_t node, uint8_t table, uint32_t number, size_t size) {
    static char key[KEY_SIZE];
    record written;
    REQUIRE(node_write(&set->nodes[node], make_key(key, table, number), make_value(size),
                       STAGE_TTL_MS, next_ticket(set), &written));
    return written;
}

void stage_look_up(stage *set, size_t node, uint8_t table, uint32_t number) {
    char key[KEY_SIZE];
    replicator_look_up(set->nodes[node].running->core, make_key(key, table, number),
                       next_ticket(set), node_time(&set->nodes[node]).now_ms);
    node_wake(&set->nodes[node]);
}

tier_answer stage_await(stage *set) {
    while (!set->is_answered) {
        REQUIRE(set->farm->now_us < set->asked_us + 20 * SECOND);
        world_run_for(set->farm, MS / 10);
    }
    return set->answer;
}

uint64_t stage_ttl_ms(const stage *set, size_t node, uint8_t table, uint32_t number) {
    char key[KEY_SIZE];
    buffer value = {0};
    record held;
    table_read(set->nodes[node].running->host.table, make_key(key, table, number),
               node_time(&set->nodes[node]).now_ms, &held, &value);
    CU_ASSERT(span_equal(held.value, make_value(held.value.size)));
    buffer_free(&value);
    return held.ttl_ms;
}

size_t stage_count(const stage *set, size_t node) {
    table_usage usage = table_measure(set->nodes[node].running->host.table);
    return usage.live[RECORD_SESSION] + usage.live[RECORD_SYSTEM] + usage.live[RECORD_STATE];
}

communicator *stage_net(const stage *set, size_t node) {
    return replicator_communicator(set->nodes[node].running->core);
}

tier_status stage_status(const stage *set, size_t node) {
    return replicator_status(set->nodes[node].running->core);
}

void stage_cut_off(stage *set, size_t node, bool is_cut) {
    for (size_t i = 0; i < set->farm->node_count; i++)
        set->farm->cut[i][node] = set->farm->cut[node][i] = is_cut;
}
