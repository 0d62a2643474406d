#include "proxy/store/volume_set.h"

#include "base/core/random.h"
#include "proxy/store/resize.h"

static void forget_label(const device *disk, volume_label *label, const char *cause) {
    log_warning("cache disk %s starts empty: %s", disk->name, cause);
    label_free(label);
}

/* Leaves `label` all zero unless the disk holds a volume. */
static void read_label(device *disk, volume_label *label) {
    disk->methods->drop_draft(disk); /* of a resize that was cut short */
    label_status status = label_read(disk, label);
    if (status == LABEL_DAMAGED)
        forget_label(disk, label, "its label is damaged");
    else if (status == LABEL_OTHER_VERSION)
        forget_label(disk, label, "its format is another version's");
}

/* Resizes the volume if need be. Returns false, with `label` all zero, if it must be made anew. */
static bool take_over(device *disk, volume_label *label, uint64_t membership_id,
                      volume_sizing sizing) {
    if (label->serial == 0)
        return false;
    const char *cause = label->membership.id == membership_id ? volume_resize(disk, label, sizing)
                                                              : "it may have missed purges";
    if (cause)
        forget_label(disk, label, cause);
    return !cause;
}

/* Settles on the newest membership among the labels, and takes over its secret and note. */
static volume_membership adopt_membership(volume_set *set, const volume_label *labels, size_t count,
                                          key_secret *secret) {
    const volume_label *chosen = labels;
    for (const volume_label *label = labels; label < labels + count; label++) {
        /* Two labels of one membership have different notes only if the newer note was never
         * reported durable. The older note is then the safe one. */
        if (label->membership.serial > chosen->membership.serial ||
            (label->membership.id == chosen->membership.id &&
             label->note_serial < chosen->note_serial))
            chosen = label;
        set->note_serial = MAX(set->note_serial, label->note_serial);
    }
    if (chosen->serial > 0) {
        *secret = chosen->secret;
        buffer_append(&set->note, buffer_span(&chosen->note));
    }
    return chosen->membership;
}

static void leave_out(volume_set *set, volume *vol) {
    set->missed_a_disk |= !vol->disk->methods->discard(vol->disk);
    volume_close(vol);
}

static void form_membership(volume_set *set, volume_membership membership) {
    for (volume *vol = set->volumes; vol < set->volumes + set->count; vol++) {
        vol->label.membership = membership;
        vol->has_unwritten_label = true;
        if (!volume_checkpoint(vol))
            set->missed_a_disk |= !volume_discard(vol);
    }
}

void volume_set_open(volume_set *set, device *const *devices, size_t count, volume_sizing sizing,
                     key_secret *secret, uint64_t seed) {
    *set = (volume_set){.volumes = memory_zeroed(count, sizeof *set->volumes)};
    pin_table_init(&set->pins);
    random_sequence ids = {seed};

    volume_label *labels = memory_zeroed(count, sizeof *labels);
    for (size_t i = 0; i < count; i++)
        read_label(devices[i], &labels[i]);
    volume_membership membership = adopt_membership(set, labels, count, secret);

    bool has_newcomer = false;
    for (size_t i = 0; i < count; i++) {
        volume_label *label = &labels[i];
        bool fresh = !take_over(devices[i], label, membership.id, sizing);
        if (fresh) {
            *label = (volume_label){
                .shape = volume_shape_for(sizing), .id = random_next(&ids), .secret = *secret};
            label->note_serial = set->note_serial;
            buffer_append(&label->note, buffer_span(&set->note));
        }
        has_newcomer |= fresh;
        if (volume_open(&set->volumes[set->count], devices[i], label, fresh))
            set->count++;
        else
            leave_out(set, &set->volumes[set->count]);
    }
    free(labels);

    if (has_newcomer || set->count != membership.size)
        form_membership(set,
                        (volume_membership){membership.serial + 1, random_next(&ids), set->count});
}

void volume_set_close(volume_set *set) {
    for (size_t i = 0; i < set->count; i++)
        volume_close(&set->volumes[i]);
    free(set->volumes);
    pin_table_free(&set->pins);
    buffer_free(&set->note);
}

bool volume_set_may_hold(const volume_set *set, const store_key *key) {
    for (size_t i = 0; i < set->count; i++)
        if (tag_table_may_hold(&set->volumes[i].index.tags, key))
            return true;
    return false;
}

void volume_set_credit(volume_set *set, const store_key *key) {
    for (size_t i = 0; i < set->count; i++)
        tag_table_credit(&set->volumes[i].index.tags, key);
}

/* The volume that has the fragment, locked; or NULL. */
static volume *lock_fragment(volume_set *set, const store_key *key, slot *found) {
    for (volume *vol = set->volumes; vol < set->volumes + set->count; vol++)
        if (volume_lock_slot(vol, key, RECORD_FRAGMENT, found))
            return vol;
    return NULL;
}

bool volume_set_has_fragment(volume_set *set, const store_key *key) {
    slot found;
    volume *vol = lock_fragment(set, key, &found);
    if (vol)
        volume_unlock(vol);
    return vol != NULL;
}

block *volume_set_read_fragment(volume_set *set, const store_key *key, size_t size) {
    volume_record read;
    for (volume *vol = set->volumes; vol < set->volumes + set->count; vol++) {
        if (!volume_read(vol, key, RECORD_FRAGMENT, &read))
            continue;
        if (read.found.payload.size == size) {
            read.holder->data += RECORD_HEADER_SIZE;
            return read.holder;
        }
        block_release(read.holder);
    }
    return NULL;
}

static void change_shares(volume_set *set, const vector_item *item, int change) {
    for (size_t i = 0; i < fragment_count(item->size); i++) {
        slot found;
        volume *vol = lock_fragment(set, &item->keys[i], &found);
        if (!vol)
            continue;
        if (found.shares < SHARES_MOST) {
            found.shares = (uint8_t)MAX(found.shares + change, 0);
            found.cost = MAX(found.cost, item->cost);
            directory_update(&vol->index, &found);
        }
        volume_unlock(vol);
    }
}

void volume_set_share(volume_set *set, const vector_item *item) {
    change_shares(set, item, 1);
}

void volume_set_unshare(volume_set *set, const vector_item *item) {
    change_shares(set, item, -1);
}

static void tidy_fragment(volume_set *set, const store_key *key) {
    slot found;
    volume *vol = lock_fragment(set, key, &found);
    if (!vol)
        return;
    if (found.shares == 0 && !pin_table_has(&set->pins, key, true))
        directory_remove(&vol->index, &found);
    volume_unlock(vol);
}

void volume_set_tidy(volume_set *set, const vector_item *item) {
    for (size_t i = 0; i < fragment_count(item->size); i++)
        tidy_fragment(set, &item->keys[i]);
}

void volume_set_unpin(volume_set *set, const store_key *keys, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (pin_table_remove(&set->pins, &keys[i]))
            tidy_fragment(set, &keys[i]);
}
