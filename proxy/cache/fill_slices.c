/* Turns a fill's response into a manifest, and hands its body to a slice fetch. */
#include "base/core/random.h"
#include "proxy/cache/fill_private.h"
#include "proxy/cache/validation.h"

static span range_field(const fill *self) {
    return http_fields_get(&self->lookup.req->head.fields, HTTP_RANGE);
}

static bool applies(const fill *self, const http_head *head, response_extent extent) {
    const cache *shared_cache = cache_of(self);
    slicing_limits limits = {store_largest_body(shared_cache->storage),
                             shared_cache->largest_object};
    return slicing_applies(head, extent, self->lookup.has_range, limits);
}

bool fill_plan_slices(const fill *self, const http_head *head, slicing_plan *plan) {
    if (head->status == 200 && head->content_length <= SLICE_SIZE)
        return false;
    if (slicing_extent(head, &plan->extent))
        plan->stands_alone = slicing_validator(&head->fields).size == 0;
    else if (slicing_miscounted_extent(range_field(self), head, &plan->extent) &&
             plan->extent.part.size <= SLICE_SIZE)
        plan->stands_alone = true;
    else
        return false;
    return applies(self, head, plan->extent);
}

bool fill_got_asked_range(const fill *self, const http_head *head) {
    response_extent extent;
    range_set asked;
    return slicing_extent(head, &extent) &&
           range_select(range_field(self), extent.total, &asked) == RANGE_SATISFIABLE &&
           range_contains(extent.part, asked.items[0]);
}

span fill_range_to_complete(const fill *self) {
    slice_manifest manifest = manifest_of(&self->selected.stored);
    if (self->lookup.has_range || !self->lookup.traits.is_get || manifest.only_part.offset > 0 ||
        manifest.size > SLICE_SIZE)
        return SPAN("");
    byte_range rest = {manifest.only_part.size, manifest.size - manifest.only_part.size};
    return range_request(arena_of(self), rest, manifest.size);
}

/* The slices of a stored manifest of this very version remain in use. */
static manifest_id choose_id(const fill *self, const http_head *head, const slicing_plan *plan) {
    manifest_id id;
    random_secure(&id, sizeof id);
    const store_entry *entry = store_peek(cache_of(self)->storage, self->lookup.name);
    if (!entry)
        return id;
    selection present;
    selection_make(&present, cache_of(self), &self->lookup, entry);
    if (present.alternate && present.stored.is_sliced && !present.is_doubted &&
        !plan->stands_alone) {
        slice_manifest manifest = manifest_of(&present.stored);
        http_head stored = variant_head(&present.stored, arena_of(self), 0);
        if (manifest.size == plan->extent.total && manifest.only_part.size == 0 &&
            span_equal(present.stored.selector, self->stored.selector) &&
            slicing_is_same_version(&stored.fields, &head->fields))
            id = manifest.id;
    }
    store_entry_release(entry);
    return id;
}

/* Of a whole body that answers a range, nothing before the client's first slice is kept. */
static uint64_t first_wanted(const fill *self, const http_head *head, response_extent extent) {
    range_set asked;
    bool skips = head->status == 200 && self->lookup.has_range &&
                 validation_allows_range(&self->lookup.req->head.fields, &head->fields) &&
                 range_select(range_field(self), extent.total, &asked) == RANGE_SATISFIABLE;
    return skips ? slice_start(asked.items[0].offset) : extent.part.offset;
}

static void adopt(fill *self, const http_head *head, response_extent extent) {
    adopted_response response = {.origin = self->origin,
                                 .head = head,
                                 .part = extent.part,
                                 .first_wanted = first_wanted(self, head, extent)};
    if (!self->reader)
        response.unasked_end =
            response.first_wanted + (self->purpose == TO_FETCH_PART ? SLICING_SMALL_MOST : 1);
    sliced_object object = sliced_object_of(self->per_worker, &self->lookup, self->packed);
    self->slices = slice_fetch_adopt(&object, &response);
}

store_object *fill_store_manifest(fill *self, const http_head *head, const slicing_plan *plan) {
    store_writer *writer =
        store_writer_open(cache_of(self)->storage, self->lookup.name, 0, &self->task);
    ASSERT(writer);
    slice_manifest manifest = {choose_id(self, head, plan), plan->extent.total,
                               plan->stands_alone ? plan->extent.part : (byte_range){0}};
    fill_make_manifest(self, &manifest);

    /* The first piece is listed before anyone can find the manifest, and so miss that piece. */
    adopt(self, head, plan->extent);
    store_object *empty_body = store_writer_object(writer);
    store_object_hold(empty_body);
    arrived_response response = fill_arrived(self);
    commit_response(cache_of(self), &response, writer);
    return empty_body;
}

void fill_make_manifest(fill *self, const slice_manifest *manifest) {
    self->packed = manifest_pack(arena_of(self), self->packed, manifest);
    bool is_read = variant_read(&self->stored, self->packed);
    ASSERT(is_read);
}
