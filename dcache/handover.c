#include "dcache/handover.h"

#include "base/core/secret_buffer.h"
#include "base/telemetry/log.h"
#include "dcache/predecessor_links.h"
#include "dcache/successor_link.h"

#define PART_NAME "records"

/* The state is a count (1) and the id of each farm key (4). A node with no farm has a count of 0,
 * and then its own secret, from which the tags of its session IDs are derived. */
static int give(void *context, buffer *state) {
    dcache *farm = context;
    int ends[2];
    fault why;
    if (!channel_pair(ends, &why))
        return -1;
    farm_keys keys;
    dcache_copy_keys(farm, &keys);
    buffer_append_integer(state, farm->is_in_farm ? keys.count : 0, 1);
    for (size_t i = 0; farm->is_in_farm && i < keys.count; i++)
        buffer_append_integer(state, keys.items[i].id, 4);
    if (!farm->is_in_farm)
        buffer_append_secret(state, span_make(keys.items[0].secret, FARM_KEY_SIZE));
    farm_keys_wipe(&keys);
    successor_link_begin(farm->successor, ends[0]);
    return ends[1];
}

static void resume(void *context) {
    successor_link_resume(((dcache *)context)->successor);
}

static void commit(void *context) {
    successor_link_commit(((dcache *)context)->successor);
}

/* Returns whether the predecessor's records are this node's too. */
static bool take_keys(dcache *farm, span state) {
    cursor at = cursor_over(state);
    uint64_t count = cursor_integer(&at, 1);
    if (count == 0 && !farm->is_in_farm) {
        span secret = cursor_bytes(&at, FARM_KEY_SIZE);
        if (!at.failed)
            farm_key_from_secret(&farm->keys.items[0], (const uint8_t *)secret.data);
        return !at.failed;
    }
    for (; count > 0 && farm->is_in_farm; count--)
        if (farm_keys_find(&farm->keys, (uint32_t)cursor_integer(&at, 4)))
            return true;
    return false;
}

bool dcache_join_upgrades(dcache *farm, service *running, fault *why) {
    service_add_part(running, &(handover_part){PART_NAME, give, resume, commit, .context = farm});
    if (!service_is_successor(running))
        return true;
    buffer state = {0};
    int fd;
    service_inherit(running, PART_NAME, &state, &fd);
    farm->was_inherited = take_keys(farm, buffer_span(&state));
    buffer_free_secret(&state);
    if (fd < 0)
        return fault_set(why, "the old process could not hand over its records");
    if (!farm->was_inherited)
        log_warning("the old process had another farm key or none, so its records are left behind");
    return predecessor_links_copy_table(farm->predecessors, fd, farm->was_inherited, why);
}

bool dcache_was_inherited(const dcache *farm) {
    return farm->was_inherited;
}
