/* The reads and reports of dcache.h that any thread may ask for. */
#include "dcache/node.h"
#include "dcache/tier/advice.h"

#include "base/core/clock.h"
#include "dcache/records/repository_mark.h"

#include <time.h>

void dcache_copy_keys(dcache *farm, farm_keys *keys) {
    pthread_mutex_lock(&farm->report_lock);
    *keys = farm->keys;
    pthread_mutex_unlock(&farm->report_lock);
}

void dcache_derive_secrets(dcache *farm, const char *label, dcache_secrets *secrets) {
    farm_keys keys;
    dcache_copy_keys(farm, &keys);
    *secrets = (dcache_secrets){.count = keys.count};
    for (size_t i = 0; i < keys.count; i++)
        farm_key_derive(&keys.items[i], "labelled secret", span_of(label), secrets->items[i],
                        DCACHE_SECRET_SIZE);
    farm_keys_wipe(&keys);
}

bool dcache_key_changed_within(dcache *farm, uint64_t window_ms) {
    record mark;
    return dcache_read(farm, span_make(&(uint8_t){TABLE_KEY_CHANGE}, 1), &mark, NULL) &&
           RECORD_LIFETIME_MAX_MS - mark.ttl_ms <= window_ms;
}

bool dcache_is_ready(const dcache *farm) {
    return farm->tier_summary.ready;
}

bool dcache_is_current_since(const dcache *farm, uint64_t wall_ms) {
    return farm->tier_summary.ready &&
           (!farm->tier_summary.lacks_past || wall_ms >= farm->opened_wall_ms);
}

farm_source dcache_source(const dcache *farm) {
    return farm->tier_summary.ready ? farm->tier_summary.source : FARM_SOURCE_NONE;
}

uint64_t dcache_busy_us(const dcache *farm) {
    return loop_busy_us(farm->host.loop);
}

/* The clock's counter starts from the fraction of the millisecond. Two nodes that have not seen
 * each other's writes then still order them as they happened, if their clocks agree. */
table_time node_time_for_write(dcache *farm) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    uint64_t wall_ms = (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
    uint64_t fraction = ((uint64_t)now.tv_nsec % 1000000 << RECORD_CLOCK_COUNTER_BITS) / 1000000;
    table_advance_clock(farm->host.table, wall_ms << RECORD_CLOCK_COUNTER_BITS | fraction);
    return (table_time){clock_monotonic_ms(), wall_ms};
}

bool dcache_get(dcache *farm, span key, buffer *value) {
    return table_get(farm->host.table, key, clock_monotonic_ms(), value);
}

bool dcache_read(dcache *farm, span key, record *found, buffer *value) {
    return table_read(farm->host.table, key, clock_monotonic_ms(), found, value);
}

void dcache_pin(dcache *farm, table_pin *pin, span key) {
    table_pin_key(farm->host.table, pin, key);
}

void dcache_unpin(dcache *farm, table_pin *pin) {
    table_unpin(farm->host.table, pin);
}

void dcache_visit(dcache *farm, uint8_t table_id, table_visitor *visit, void *context) {
    table_visit(farm->host.table, table_id, clock_monotonic_ms(), visit, context);
}

bool dcache_holds_all_state(const dcache *farm) {
    return !farm->uses_redis && farm->tier_summary.ready && !farm->tier_summary.may_lack_state &&
           !table_measure(farm->host.table).holds_part_of_state;
}

/* A write that this node has not seen yet is overtaken by the time of day alone, so that must be
 * right on both nodes, and must have been for the key's earlier writes. */
bool dcache_can_write_at_once(const dcache *farm, span key) {
    int64_t offset_ms = farm->tier_summary.clock_offset_ms;
    return dcache_holds_all_state(farm) && dcache_hears_everyone(farm) &&
           offset_ms <= CLOCK_TOLERANCE_MS && offset_ms >= -CLOCK_TOLERANCE_MS &&
           !table_has_seen_future(farm->host.table, record_table_of(key), clock_wall_ms());
}

bool dcache_hears_everyone(const dcache *farm) {
    return farm->tier_count == 0 || farm->tier_summary.hears_everyone;
}

record_table *dcache_table(dcache *farm) {
    return farm->host.table;
}

void dcache_set_journal(dcache *farm, const dcache_journal *journal) {
    farm->journal = *journal;
}

void dcache_journal_saved(dcache *farm, uint64_t mark) {
    if (atomic_exchange(&farm->saved_mark, mark) != mark)
        task_post(&farm->advance);
}

void dcache_journal_report(dcache *farm, const char *trouble, uint32_t key_id) {
    pthread_mutex_lock(&farm->report_lock);
    farm->disk_key_id = key_id;
    fault_set(&farm->disk_trouble, "%s", trouble ? trouble : "");
    pthread_mutex_unlock(&farm->report_lock);
}

static const char *tier_name(const dcache *farm) {
    if (farm->uses_redis)
        return "redis";
    if (farm->tier_summary.has_repository || farm->host.role == FARM_REPOSITORY)
        return "repositories";
    return farm->tier_count > 0 ? "peers" : "none";
}

static farm_member node_self(const dcache *farm) {
    farm_member self = {.id = farm->host.id, .role = farm->host.role, .at = farm->advertised};
    memcpy(self.name, farm->name, sizeof farm->name);
    return self;
}

tally_view node_view(const dcache *farm, farm_member *self) {
    tally_view view = {self, .has_repository = farm->statuses[0].has_repository};
    *self = node_self(farm);
    view.others = node_members(farm, &view.other_count);
    return view;
}

dcache_report dcache_report_make(dcache *farm, memory_arena *arena) {
    dcache_report report = {.usage = table_measure(farm->host.table)};
    if (report.usage.tombstones > 0 &&
        repository_mark_left_ms(farm->host.table, clock_monotonic_ms()) > 0)
        report.usage.tombstones--; /* it stands for no delete */
    pthread_mutex_lock(&farm->report_lock);
    size_t count;
    const farm_member *others = node_members(farm, &count);
    farm_member *members = arena_alloc(arena, (count + 1) * sizeof *members);
    if (count > 0)
        memcpy(members + 1, others, count * sizeof *members);
    const fault *trouble = farm->disk_trouble.text[0] ? &farm->disk_trouble : &farm->tier_trouble;
    if (trouble->text[0])
        report.trouble = arena_copy_text(arena, trouble->text);
    report.key_count = farm->tier_count > 0 ? farm->keys.count : 0;
    report.changing_key = farm->keys_are_new || farm->tier_changing_key ||
                          (farm->journal.append && farm->disk_key_id != farm->keys.items[0].id);
    pthread_mutex_unlock(&farm->report_lock);

    members[0] = node_self(farm);
    report.clock_offset_ms = farm->tier_summary.clock_offset_ms;
    report.members.items = members;
    report.members.count = count + 1;
    report.tier = tier_name(farm);
    return report;
}
