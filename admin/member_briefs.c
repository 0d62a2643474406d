#include "admin/member_briefs.h"

#include "base/core/clock.h"
#include "base/core/memory.h"

#include <pthread.h>

enum {
    LEAST_INTERVAL_MS = 1000,
    /* Every member hears every other, so a larger farm speaks less often. */
    INTERVAL_PER_MEMBER_MS = 100,
    INTERVALS_KEPT = 5,
    BRIEFS_MOST = 4096,
};

_Static_assert((size_t)SUMMARY_BRIEF_MOST_BYTES <= BROADCAST_PAYLOAD_MAX,
               "a brief is one broadcast");

typedef struct heard_brief {
    hash_entry entry;
    uint64_t member_id, heard_ms;
    size_t size;
    char text[];
} heard_brief;

struct member_briefs {
    admin *server;
    dcache *farm;
    dcache_client *client;
    dcache_subscription *subscription;
    loop_timer next;

    pthread_mutex_t lock; /* the farm thread adds to `heard` */
    hash_map heard;
};

static heard_brief *find(const member_briefs *self, uint64_t member_id) {
    return (heard_brief *)hash_map_find(&self->heard, span_make(&member_id, sizeof member_id));
}

static void forget(member_briefs *self, heard_brief *brief) {
    hash_map_remove(&self->heard, &brief->entry);
    free(brief);
}

static void on_broadcast(void *context, const farm_broadcast *message) {
    member_briefs *self = context;
    pthread_mutex_lock(&self->lock);
    heard_brief *brief = find(self, message->sender_id);
    if (brief)
        forget(self, brief);
    if (self->heard.count < BRIEFS_MOST && message->payload.size > 0) {
        brief = memory_zeroed(1, sizeof *brief + message->payload.size);
        brief->member_id = message->sender_id;
        brief->heard_ms = clock_monotonic_ms();
        brief->size = message->payload.size;
        memcpy(brief->text, message->payload.data, brief->size);
        hash_map_insert(&self->heard, &brief->entry,
                        span_make(&brief->member_id, sizeof brief->member_id));
    }
    pthread_mutex_unlock(&self->lock);
}

static void forget_older(member_briefs *self, uint64_t age_ms) {
    pthread_mutex_lock(&self->lock);
    uint64_t now_ms = clock_monotonic_ms();
    HASH_MAP_EACH (entry, &self->heard)
        if (now_ms - ((heard_brief *)entry)->heard_ms >= age_ms)
            forget(self, (heard_brief *)entry);
    pthread_mutex_unlock(&self->lock);
}

static size_t count_live_members(dcache *farm) {
    memory_arena arena = {0};
    dcache_report report = dcache_report_make(farm, &arena);
    size_t count = 0;
    for (size_t i = 0; i < report.members.count; i++)
        count += report.members.items[i].state != FARM_DEAD;
    arena_free(&arena);
    return count;
}

static void speak(loop_timer *next) {
    member_briefs *self = CONTAINER_OF(next, member_briefs, next);
    size_t members = count_live_members(self->farm);
    if (members > 1) {
        buffer text = {0};
        json_t *brief = admin_brief(self->server);
        summary_brief_write(brief, &text);
        dcache_broadcast(self->client, BROADCAST_NODE_BRIEF, buffer_span(&text));
        json_decref(brief);
        buffer_free(&text);
    }
    uint64_t interval_ms = MAX(LEAST_INTERVAL_MS, members * INTERVAL_PER_MEMBER_MS);
    forget_older(self, INTERVALS_KEPT * interval_ms);
    timer_set(next, interval_ms);
}

member_briefs *member_briefs_open(admin *server, event_loop *loop, dcache *farm,
                                  dcache_client *client) {
    member_briefs *self = NEW(member_briefs);
    *self = (member_briefs){
        .server = server, .farm = farm, .client = client, .lock = PTHREAD_MUTEX_INITIALIZER};
    self->subscription =
        dcache_subscribe_broadcasts(farm, BROADCAST_NODE_BRIEF, on_broadcast, self);
    timer_init(&self->next, loop, speak);
    timer_set(&self->next, LEAST_INTERVAL_MS);
    return self;
}

void member_briefs_close(member_briefs *self) {
    dcache_unsubscribe(self->subscription);
    timer_stop(&self->next);
    forget_older(self, 0);
    hash_map_free(&self->heard);
    free(self);
}

json_t *member_briefs_get(member_briefs *self, uint64_t member_id) {
    pthread_mutex_lock(&self->lock);
    const heard_brief *brief = find(self, member_id);
    json_t *parsed = brief ? summary_brief_parse(span_make(brief->text, brief->size)) : NULL;
    pthread_mutex_unlock(&self->lock);
    return parsed;
}
