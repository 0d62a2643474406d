#include "dcache/predecessor_links.h"

#include "base/core/memory.h"

#include <fcntl.h>
#include <unistd.h>

enum {
    LINKS_MAX = 256,
    REQUESTS_MAX = 4096,
    APPLY_WAIT_MS = 500, /* a frozen old process must not keep the node from confirming */
};

typedef struct predecessor_link {
    list link;
    predecessor_links *all;
    record_link records;
    uint64_t applied; /* the number of the last change that is in force there */
} predecessor_link;

/* One that the tiers have yet to answer. */
typedef struct link_request {
    list link;
    predecessor_link *asker;
    tier_ticket ticket, its_ticket;
    size_t key_size; /* 0 unless it is a look-up */
    char key[];
} link_request;

typedef struct awaited_change {
    list link;
    uint64_t number, due_ms;
    dcache_hold *hold;
} awaited_change;

struct predecessor_links {
    dcache *farm;
    list links, requests, changes; /* each has its oldest first */
    size_t link_count, request_count;
    uint64_t last_change, last_ticket;
    loop_timer change_due;
    bool is_started;
};

static void release_changes(predecessor_links *all) {
    uint64_t applied = UINT64_MAX, now_ms = clock_monotonic_ms();
    LIST_EACH (link, &all->links)
        applied = MIN(applied, CONTAINER_OF(link, predecessor_link, link)->applied);
    timer_stop(&all->change_due);
    LIST_EACH (link, &all->changes) {
        awaited_change *change = CONTAINER_OF(link, awaited_change, link);
        if (change->number > applied && change->due_ms > now_ms) {
            timer_set(&all->change_due, change->due_ms - now_ms);
            return;
        }
        dcache_hold_release(change->hold);
        list_remove(link);
        free(change);
    }
}

static void on_change_due(loop_timer *timer) {
    release_changes(CONTAINER_OF(timer, predecessor_links, change_due));
}

void predecessor_links_tell(predecessor_links *all, const record *item) {
    if (all->link_count == 0)
        return;
    link_message message = {.type = LINK_RECORDS};
    uint8_t table_id = record_table_of(item->key);
    if (table_id == TABLE_REVOCATIONS || table_id == TABLE_PURGES) {
        awaited_change *change = NEW(awaited_change);
        message.number = change->number = ++all->last_change;
        change->due_ms = clock_monotonic_ms() + APPLY_WAIT_MS;
        change->hold = dcache_hold_take(&(dcache_change){all->farm, *item});
        list_push_back(&all->changes, &change->link);
        if (!timer_is_set(&all->change_due))
            timer_set(&all->change_due, APPLY_WAIT_MS);
    }
    LIST_EACH (link, &all->links)
        record_link_send(&CONTAINER_OF(link, predecessor_link, link)->records, &message, item, -1);
}

static void forget_request(predecessor_links *all, link_request *request) {
    list_remove(&request->link);
    all->request_count--;
    free(request);
}

static void link_close(predecessor_link *old) {
    predecessor_links *all = old->all;
    LIST_EACH (link, &all->requests) {
        link_request *request = CONTAINER_OF(link, link_request, link);
        if (request->asker == old)
            forget_request(all, request);
    }
    record_link_close(&old->records);
    list_remove(&old->link);
    all->link_count--;
    free(old);
    release_changes(all);
}

static void send_answer(link_request *request, dcache_result result, span confirmed) {
    predecessor_link *asker = request->asker;
    buffer value = {0};
    record found;
    bool has_record =
        request->key_size > 0 &&
        dcache_read(asker->all->farm, span_make(request->key, request->key_size), &found, &value);
    link_message answer = {LINK_ANSWER, request->its_ticket, (uint8_t)result,
                           .text = span_first(confirmed, LINK_TEXT_MAX)};
    record_link_send(&asker->records, &answer, has_record ? &found : NULL, -1);
    buffer_free_secret(&value);
    forget_request(asker->all, request);
}

bool predecessor_links_answer(predecessor_links *all, tier_ticket ticket, dcache_result result,
                              span confirmed) {
    if (ticket > all->last_ticket)
        return false;
    LIST_EACH (link, &all->requests) {
        link_request *request = CONTAINER_OF(link, link_request, link);
        if (request->ticket == ticket) {
            send_answer(request, result, confirmed);
            break;
        }
    }
    return true;
}

/* Its ticket is below any client's, whose high bits are never 0. */
static link_request *request_add(predecessor_link *asker, tier_ticket its_ticket, span key) {
    predecessor_links *all = asker->all;
    if (all->request_count == REQUESTS_MAX)
        forget_request(all, CONTAINER_OF(all->requests.next, link_request, link));
    link_request *request = memory_alloc(sizeof *request + key.size);
    *request = (link_request){
        .asker = asker, .ticket = ++all->last_ticket, .its_ticket = its_ticket, key.size};
    memcpy(request->key, key.data, key.size);
    list_push_back(&all->requests, &request->link);
    all->request_count++;
    return request;
}

static void serve_look_up(predecessor_link *asker, tier_ticket its_ticket, span key) {
    dcache *farm = asker->all->farm;
    link_request *request = request_add(asker, its_ticket, key);
    bool is_here = dcache_get(farm, key, NULL);
    if (farm->tier_count == 0 || (is_here && record_class_of(key) != RECORD_STATE))
        send_answer(request, is_here ? DCACHE_DONE : DCACHE_ABSENT, SPAN(""));
    else
        farm_thread_serve(farm, &(thread_message){THREAD_MESSAGE_LOOK_UP, .ticket = request->ticket,
                                                  .item.key = key});
}

static void serve_request(predecessor_link *asker, const link_message *message,
                          const record *item) {
    dcache *farm = asker->all->farm;
    if (message->type == LINK_LOOK_UP) {
        serve_look_up(asker, message->number, item->key);
        return;
    }
    thread_message request = {.kind = THREAD_MESSAGE_CONFIRM, .item = *item};
    if (message->type == LINK_WRITE) {
        request.kind = THREAD_MESSAGE_WRITE;
        table_merge(farm->host.table, item, clock_monotonic_ms());
    }
    if (message->number != 0)
        request.ticket = request_add(asker, message->number, SPAN(""))->ticket;
    farm_thread_serve(farm, &request);
}

static void link_run(loop_task *task);

static predecessor_link *link_add(predecessor_links *all, int fd) {
    predecessor_link *old = NEW(predecessor_link);
    old->all = all;
    old->applied = all->last_change;
    record_link_open(&old->records, fd, all->farm->host.loop, all->farm->host.table, link_run);
    list_push_back(&all->links, &old->link);
    all->link_count++;
    return old;
}

static void take_message(predecessor_link *old, const link_message *message, int fd) {
    predecessor_links *all = old->all;
    span records = message->records;
    record item;
    switch (message->type) {
    case LINK_APPLIED:
        if (message->number <= all->last_change && message->number > old->applied)
            old->applied = message->number;
        release_changes(all);
        break;
    case LINK_WRITE:
    case LINK_LOOK_UP:
    case LINK_CONFIRM:
        if (link_next_record(&records, &item))
            serve_request(old, message, &item);
        break;
    case LINK_BROADCAST:
        if (message->text.size <= BROADCAST_PAYLOAD_MAX && message->number <= UINT8_MAX)
            farm_thread_relay_broadcast(all->farm, (broadcast_kind)message->number, message->text);
        break;
    case LINK_OLDER: /* it may have missed changes while its link was on the way here */
        if (fd >= 0 && all->link_count < LINKS_MAX)
            record_link_walk(&link_add(all, fd)->records, TABLE_CLASS_BIT(RECORD_SYSTEM));
        else if (fd >= 0)
            close(fd);
        break;
    default:
        break;
    }
}

static void link_run(loop_task *task) {
    predecessor_link *old = CONTAINER_OF(task, predecessor_link, records.task);
    if (!old->all->is_started)
        return;
    io_status status = IO_OK;
    for (int i = 0; i < LINK_MESSAGES_PER_TURN && status == IO_OK; i++) {
        link_message message;
        int fd;
        status = record_link_receive(&old->records, false, &message, &fd);
        if (status == IO_OK)
            take_message(old, &message, fd);
    }
    farm_thread_flush_tiers(old->all->farm);
    record_link_flush(&old->records);
    if (status == IO_OK)
        task_defer(task);
    else if (status == IO_END)
        link_close(old);
}

/* A proxy in a farm need not hold all the state. */
static bool merge_all(dcache *farm, span records, fault *why) {
    bool must_fit = !farm->is_in_farm || farm->host.role == FARM_REPOSITORY;
    for (record item; link_next_record(&records, &item);)
        if (table_merge(farm->host.table, &item, clock_monotonic_ms()) == TABLE_FULL && must_fit &&
            record_class_of(item.key) != RECORD_SESSION)
            return fault_set(why, "the old process holds more records than fit; raise farm.memory");
    return true;
}

bool predecessor_links_copy_table(predecessor_links *all, int fd, bool wants_records, fault *why) {
    predecessor_link *old = link_add(all, fd);
    table_observe_merges(all->farm->host.table, NULL, NULL);
    link_message message = {0};
    bool is_sound = true;
    while (is_sound && message.type != LINK_COPIED) {
        int unexpected_fd;
        is_sound = record_link_receive(&old->records, true, &message, &unexpected_fd) == IO_OK ||
                   fault_set(why, "the old process did not send all its records");
        if (unexpected_fd >= 0)
            close(unexpected_fd);
        if (is_sound && wants_records && message.type == LINK_RECORDS)
            is_sound = merge_all(all->farm, message.records, why);
    }
    farm_thread_observe_merges(all->farm);
    if (!wants_records)
        link_close(old);
    return is_sound;
}

void predecessor_links_start(predecessor_links *all) {
    if (all->is_started)
        return;
    all->is_started = true;
    LIST_EACH (link, &all->links)
        task_defer(&CONTAINER_OF(link, predecessor_link, link)->records.task);
}

void predecessor_links_pass_on(predecessor_links *all, record_link *successor) {
    LIST_EACH (link, &all->links) {
        predecessor_link *old = CONTAINER_OF(link, predecessor_link, link);
        channel_flush(&old->records.wire);
        record_link_send(successor, &(link_message){.type = LINK_OLDER}, NULL,
                         fcntl(old->records.wire.socket.fd, F_DUPFD_CLOEXEC, 3));
        link_close(old);
    }
}

predecessor_links *predecessor_links_create(dcache *farm) {
    predecessor_links *all = NEW(predecessor_links);
    all->farm = farm;
    list_init(&all->links);
    list_init(&all->requests);
    list_init(&all->changes);
    timer_init(&all->change_due, farm->host.loop, on_change_due);
    return all;
}

void predecessor_links_destroy(predecessor_links *all) {
    LIST_EACH (link, &all->links)
        link_close(CONTAINER_OF(link, predecessor_link, link));
    free(all);
}
