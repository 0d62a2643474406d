#include "dcache/subscriptions.h"

#include "base/core/memory.h"

struct dcache_subscription {
    list link;
    subscriptions *all;
    uint8_t table_id; /* 0 in a subscription to broadcasts */
    dcache_subscriber *changed;
    broadcast_kind kind;
    dcache_receiver *received;
    void *context;
};

struct dcache_hold {
    list link;
    subscriptions *all;
    uint64_t number;
    size_t key_size;
    char key[];
};

void subscriptions_init(subscriptions *all, loop_task *released) {
    pthread_mutex_init(&all->call_lock, NULL);
    pthread_mutex_init(&all->hold_lock, NULL);
    list_init(&all->subscribers);
    list_init(&all->holds);
    all->released = released;
}

void subscriptions_free(subscriptions *all) {
    ASSERT(list_is_empty(&all->subscribers) && list_is_empty(&all->holds));
    pthread_mutex_destroy(&all->call_lock);
    pthread_mutex_destroy(&all->hold_lock);
}

void subscriptions_tell(subscriptions *all, const dcache_change *change) {
    pthread_mutex_lock(&all->call_lock);
    LIST_EACH (link, &all->subscribers) {
        dcache_subscription *subscription = CONTAINER_OF(link, dcache_subscription, link);
        if (subscription->table_id == record_table_of(change->item.key))
            subscription->changed(subscription->context, change);
    }
    pthread_mutex_unlock(&all->call_lock);
}

void subscriptions_tell_broadcast(subscriptions *all, const farm_broadcast *message) {
    pthread_mutex_lock(&all->call_lock);
    LIST_EACH (link, &all->subscribers) {
        dcache_subscription *subscription = CONTAINER_OF(link, dcache_subscription, link);
        if (subscription->received && subscription->kind == message->kind)
            subscription->received(subscription->context, message);
    }
    pthread_mutex_unlock(&all->call_lock);
}

bool subscriptions_hear_broadcasts(subscriptions *all) {
    bool hears = false;
    pthread_mutex_lock(&all->call_lock);
    LIST_EACH (link, &all->subscribers)
        hears |= CONTAINER_OF(link, dcache_subscription, link)->received != NULL;
    pthread_mutex_unlock(&all->call_lock);
    return hears;
}

static void copy_record(void *context, const record *item) {
    thread_message_append(context, &(thread_message){.item = *item});
}

/* Tells a new subscriber of the live records. They are copied first, since a subscriber may read
 * the table and a visitor may not. */
static void replay(dcache *farm, const dcache_subscription *subscription) {
    buffer copies = {0};
    dcache_visit(farm, subscription->table_id, copy_record, &copies);
    cursor batch = cursor_over(buffer_span(&copies));
    for (thread_message copy; thread_message_next(&batch, &copy);)
        subscription->changed(subscription->context, &(dcache_change){farm, copy.item});
    buffer_free_secret(&copies);
}

dcache_subscription *dcache_subscribe(dcache *farm, uint8_t table_id, dcache_subscriber *changed,
                                      void *context) {
    ASSERT(table_id > TABLE_SESSIONS && table_id < TABLE_FLOORS);
    subscriptions *all = &farm->subscriptions;
    dcache_subscription *subscription = NEW(dcache_subscription);
    *subscription = (dcache_subscription){
        .all = all, .table_id = table_id, .changed = changed, .context = context};

    pthread_mutex_lock(&all->call_lock);
    list_push_back(&all->subscribers, &subscription->link);
    replay(farm, subscription);
    pthread_mutex_unlock(&all->call_lock);
    return subscription;
}

dcache_subscription *dcache_subscribe_broadcasts(dcache *farm, broadcast_kind kind,
                                                 dcache_receiver *received, void *context) {
    subscriptions *all = &farm->subscriptions;
    dcache_subscription *subscription = NEW(dcache_subscription);
    *subscription =
        (dcache_subscription){.all = all, .kind = kind, .received = received, .context = context};

    pthread_mutex_lock(&all->call_lock);
    list_push_back(&all->subscribers, &subscription->link);
    pthread_mutex_unlock(&all->call_lock);
    return subscription;
}

void dcache_unsubscribe(dcache_subscription *subscription) {
    if (!subscription)
        return;
    pthread_mutex_lock(&subscription->all->call_lock);
    list_remove(&subscription->link);
    pthread_mutex_unlock(&subscription->all->call_lock);
    free(subscription);
}

dcache_hold *dcache_hold_take(const dcache_change *change) {
    span key = change->item.key;
    dcache_hold *hold = memory_alloc(sizeof *hold + key.size);
    hold->all = &change->farm->subscriptions;
    hold->key_size = key.size;
    memcpy(hold->key, key.data, key.size);

    pthread_mutex_lock(&hold->all->hold_lock);
    hold->number = ++hold->all->holds_taken;
    list_push_back(&hold->all->holds, &hold->link);
    pthread_mutex_unlock(&hold->all->hold_lock);
    return hold;
}

void dcache_hold_release(dcache_hold *hold) {
    if (!hold)
        return;
    pthread_mutex_lock(&hold->all->hold_lock);
    list_remove(&hold->link);
    pthread_mutex_unlock(&hold->all->hold_lock);
    task_post(hold->all->released);
    free(hold);
}

bool subscriptions_hold(subscriptions *all, span key) {
    bool held = false;
    pthread_mutex_lock(&all->hold_lock);
    for (list *link = all->holds.next; link != &all->holds && !held; link = link->next) {
        const dcache_hold *hold = CONTAINER_OF(link, dcache_hold, link);
        held = span_equal(span_make(hold->key, hold->key_size), key);
    }
    pthread_mutex_unlock(&all->hold_lock);
    return held;
}

bool subscriptions_have_released(subscriptions *all, uint64_t count) {
    pthread_mutex_lock(&all->hold_lock);
    bool released = list_is_empty(&all->holds) ||
                    CONTAINER_OF(all->holds.next, dcache_hold, link)->number > count;
    pthread_mutex_unlock(&all->hold_lock);
    return released;
}
