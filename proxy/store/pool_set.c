#include "proxy/store/pool_set.h"

#include "base/core/random.h"

/* Leaves `label` all zero unless the disk holds a pool of this shape. */
static void read_label(device *disk, pool_shape shape, pool_label *label) {
    label_status status = label_read(disk, label);
    const char *cause = status == LABEL_DAMAGED         ? "its label is damaged"
                        : status == LABEL_OTHER_VERSION ? "its format is another version's"
                                                        : NULL;
    if (status == LABEL_FOUND && memcmp(&label->shape, &shape, sizeof shape) != 0)
        cause = "`size` or `average_object` has changed";
    if (cause) {
        log_warning("cache disk %s starts empty: %s", disk->name, cause);
        label_free(label);
    }
}

/* Settles on the newest team among the labels, and takes over its secret and note. */
static pool_team adopt_team(pool_set *set, const pool_label *labels, size_t count,
                            key_secret *secret) {
    const pool_label *chosen = labels;
    for (const pool_label *label = labels; label < labels + count; label++) {
        /* Notes differ only if the last was never reported durable, and then the older is safe. */
        if (label->team.serial > chosen->team.serial ||
            (label->team.id == chosen->team.id && label->note_serial < chosen->note_serial))
            chosen = label;
        set->note_serial = MAX(set->note_serial, label->note_serial);
    }
    if (chosen->serial > 0) {
        *secret = chosen->secret;
        buffer_append(&set->note, buffer_span(&chosen->note));
    }
    return chosen->team;
}

static void leave_out(pool_set *set, pool *space) {
    set->missed_a_disk |= !space->disk->methods->discard(space->disk);
    pool_close(space);
}

static void form_team(pool_set *set, pool_team team) {
    for (pool *space = set->pools; space < set->pools + set->count; space++) {
        space->label.team = team;
        space->has_unwritten_label = true;
        if (!pool_checkpoint(space))
            set->missed_a_disk |= !pool_discard(space);
    }
}

void pool_set_open(pool_set *set, device *const *devices, size_t count, pool_shape shape,
                   key_secret *secret, uint64_t seed) {
    *set = (pool_set){.pools = memory_zeroed(count, sizeof *set->pools)};
    pin_table_init(&set->pins);
    random_sequence ids = {seed};

    pool_label *labels = memory_zeroed(count, sizeof *labels);
    for (size_t i = 0; i < count; i++)
        read_label(devices[i], shape, &labels[i]);
    pool_team team = adopt_team(set, labels, count, secret);

    bool has_newcomer = false;
    for (size_t i = 0; i < count; i++) {
        pool_label *label = &labels[i];
        bool fresh = label->serial == 0 || label->team.id != team.id;
        if (fresh && label->serial > 0)
            log_warning("cache disk %s starts empty: it may have missed purges", devices[i]->name);
        if (fresh) {
            label_free(label);
            *label = (pool_label){.shape = shape, .id = random_next(&ids), .secret = *secret};
            label->note_serial = set->note_serial;
            buffer_append(&label->note, buffer_span(&set->note));
        }
        has_newcomer |= fresh;
        if (pool_open(&set->pools[set->count], devices[i], label, fresh))
            set->count++;
        else
            leave_out(set, &set->pools[set->count]);
    }
    free(labels);

    if (has_newcomer || set->count != team.size)
        form_team(set, (pool_team){team.serial + 1, random_next(&ids), set->count});
}

void pool_set_close(pool_set *set) {
    for (size_t i = 0; i < set->count; i++)
        pool_close(&set->pools[i]);
    free(set->pools);
    pin_table_free(&set->pins);
    buffer_free(&set->note);
}

bool pool_set_may_hold(const pool_set *set, const store_key *key) {
    for (size_t i = 0; i < set->count; i++)
        if (tag_table_may_hold(&set->pools[i].index.tags, key))
            return true;
    return false;
}

void pool_set_credit(pool_set *set, const store_key *key) {
    for (size_t i = 0; i < set->count; i++)
        tag_table_credit(&set->pools[i].index.tags, key);
}

/* The pool that has the fragment, locked; or NULL. */
static pool *lock_fragment(pool_set *set, const store_key *key, slot *found) {
    for (pool *space = set->pools; space < set->pools + set->count; space++)
        if (pool_lock_slot(space, key, RECORD_FRAGMENT, found))
            return space;
    return NULL;
}

bool pool_set_has_fragment(pool_set *set, const store_key *key) {
    slot found;
    pool *space = lock_fragment(set, key, &found);
    if (space)
        pool_unlock(space);
    return space != NULL;
}

block *pool_set_read_fragment(pool_set *set, const store_key *key, size_t size) {
    pool_record read;
    for (pool *space = set->pools; space < set->pools + set->count; space++) {
        if (!pool_read(space, key, RECORD_FRAGMENT, &read))
            continue;
        if (read.found.payload.size == size) {
            read.holder->data += RECORD_HEADER_SIZE;
            return read.holder;
        }
        block_release(read.holder);
    }
    return NULL;
}

static void change_shares(pool_set *set, const vector_item *item, int change) {
    for (size_t i = 0; i < fragment_count(item->size); i++) {
        slot found;
        pool *space = lock_fragment(set, &item->keys[i], &found);
        if (!space)
            continue;
        if (found.shares < SHARES_MOST) {
            found.shares = (uint8_t)MAX(found.shares + change, 0);
            found.cost = MAX(found.cost, item->cost);
            directory_update(&space->index, &found);
        }
        pool_unlock(space);
    }
}

void pool_set_share(pool_set *set, const vector_item *item) {
    change_shares(set, item, 1);
}

void pool_set_unshare(pool_set *set, const vector_item *item) {
    change_shares(set, item, -1);
}

static void tidy_fragment(pool_set *set, const store_key *key) {
    slot found;
    pool *space = lock_fragment(set, key, &found);
    if (!space)
        return;
    if (found.shares == 0 && !pin_table_has(&set->pins, key, true))
        directory_remove(&space->index, &found);
    pool_unlock(space);
}

void pool_set_tidy(pool_set *set, const vector_item *item) {
    for (size_t i = 0; i < fragment_count(item->size); i++)
        tidy_fragment(set, &item->keys[i]);
}

void pool_set_unpin(pool_set *set, const store_key *keys, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (pin_table_remove(&set->pins, &keys[i]))
            tidy_fragment(set, &keys[i]);
}
