#include "proxy/acme/claims.h"

#include "base/core/cursor.h"
#include "dcache/client.h"
#include "proxy/tls/challenge.h"

enum { CLAIM_SIZE = 16 };

typedef struct reading {
    const dcache_report *report;
    buffer held;
} reading;

/* A holder that we have not heard of may be new, so it is believed while it keeps renewing. */
static bool is_gone(const dcache_report *report, uint64_t holder, uint64_t ttl_ms) {
    for (size_t i = 0; i < report->members.count; i++)
        if (report->members.items[i].id == holder)
            return report->members.items[i].state == FARM_DEAD;
    return ttl_ms < CLAIM_LIFETIME_MS - 2 * CLAIM_RENEWAL_MS;
}

static void on_record(void *context, const record *item) {
    reading *found = context;
    if (item->key.size != 2 + ACME_ID_DIGITS || item->key.data[1] != CHALLENGE_CLAIM ||
        item->value.size < CLAIM_SIZE)
        return;
    acme_claim claim = {0};
    memcpy(claim.names_id.text, item->key.data + 2, ACME_ID_DIGITS);
    cursor at = cursor_over(item->value);
    claim.holder = cursor_integer(&at, 8);
    claim.since_ms = cursor_integer(&at, 8);
    if (!is_gone(found->report, claim.holder, item->ttl_ms))
        buffer_append(&found->held, span_make(&claim, sizeof claim));
}

bool acme_lacks_proxy(const dcache_report *report) {
    for (size_t i = 0; i < report->members.count; i++) {
        const farm_member *member = &report->members.items[i];
        if (member->role == FARM_PROXY && member->state != FARM_ALIVE && !member->has_left)
            return true;
    }
    return false;
}

void acme_claims_read(acme_claims *claims, dcache *farm) {
    *claims = (acme_claims){0};
    dcache_report report = dcache_report_make(farm, &claims->arena);
    claims->lacks_proxy = acme_lacks_proxy(&report);
    claims->own_id = report.members.items[0].id;
    claims->proxies.items = arena_alloc(&claims->arena, report.members.count * sizeof(uint64_t));
    for (size_t i = 0; i < report.members.count; i++) {
        const farm_member *member = &report.members.items[i];
        if (member->role == FARM_PROXY && member->state == FARM_ALIVE)
            claims->proxies.items[claims->proxies.count++] = member->id;
    }
    reading found = {.report = &report};
    dcache_visit(farm, TABLE_ACME_ORDERS, on_record, &found);
    claims->held.items = (void *)arena_copy(&claims->arena, buffer_span(&found.held)).data;
    claims->held.count = buffer_size(&found.held) / sizeof(acme_claim);
    buffer_free(&found.held);
}

void acme_claims_free(acme_claims *claims) {
    arena_free(&claims->arena);
}

const acme_claim *acme_claims_find(const acme_claims *claims, const acme_id *names_id) {
    for (size_t i = 0; i < claims->held.count; i++)
        if (strcmp(claims->held.items[i].names_id.text, names_id->text) == 0)
            return &claims->held.items[i];
    return NULL;
}

size_t acme_claims_before(const acme_claims *claims, const acme_claim *claim) {
    size_t count = 0;
    for (size_t i = 0; i < claims->held.count; i++) {
        const acme_claim *other = &claims->held.items[i];
        count += other->since_ms != claim->since_ms
                     ? other->since_ms < claim->since_ms
                     : strcmp(other->names_id.text, claim->names_id.text) < 0;
    }
    return count;
}

dcache_result acme_claim_write(dcache_client *client, const acme_claim *claim, dcache_wait *wait) {
    challenge_key key = challenge_key_make(CHALLENGE_CLAIM, span_of(claim->names_id.text));
    uint8_t bytes[CLAIM_SIZE];
    integer_store(bytes, claim->holder, 8);
    integer_store(bytes + 8, claim->since_ms, 8);
    return (wait ? dcache_announce : dcache_add)(
        client, challenge_key_span(&key), span_make(bytes, sizeof bytes), CLAIM_LIFETIME_MS, wait);
}

void acme_claim_release(dcache_client *client, const acme_claim *claim) {
    challenge_key key = challenge_key_make(CHALLENGE_CLAIM, span_of(claim->names_id.text));
    dcache_delete(client, challenge_key_span(&key), 0, NULL);
}
