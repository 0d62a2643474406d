#include "dcache/successor_link.h"

#include "base/core/memory.h"
#include "dcache/predecessor_links.h"

#include <unistd.h>

enum {
    /* The farm's answers to requests from before the copy began come within this time. Later
     * requests are repeated to the successor, since it will be the one to hear the farm. */
    FARM_COPY_LEAST_MS = 100,
    JOIN_WAIT_MS = 2000, /* what the successor may need to reach the farm, on a busy host */
    LAST_FLUSH_MS = 1000,
};

#define RECENT_BYTES_MAX (16 * MIB)

typedef enum link_phase { LINK_IDLE, LINK_COPYING, LINK_FORWARDING, LINK_COMMITTED } link_phase;
typedef enum link_order { ORDER_NONE, ORDER_RESUME, ORDER_COMMIT } link_order;

struct successor_link {
    second_tier stand_in;
    dcache *farm;
    link_phase phase;
    record_link records;
    loop_timer least_copy;
    buffer recent; /* of thread_message: the requests from the start of the copy to the commit */

    bool stands_in;
    second_tier *tiers[NODE_TIERS_MAX]; /* the node's own, while it stands in */
    size_t tier_count;
    tier_status last_status;

    /* From the main thread. An order ends the upgrade that runs, before the next one begins. */
    pthread_mutex_t lock;
    link_order order;
    int next_fd;
    loop_task take_orders;
};

/* ---- Standing in for the tiers. Requests are forwarded before they come here. ---- */

static void do_nothing(second_tier *tier) {
    (void)tier;
}

/* Only a node with no farm gets these, while its table is being copied. */
static void write_alone(second_tier *tier, const record *item, tier_ticket ticket) {
    (void)item;
    tier_host *host = &CONTAINER_OF(tier, successor_link, stand_in)->farm->host;
    host->answer(host, ticket, TIER_DONE);
}

static void look_up_alone(second_tier *tier, span key, tier_ticket ticket) {
    dcache *farm = CONTAINER_OF(tier, successor_link, stand_in)->farm;
    farm->host.answer(&farm->host, ticket, dcache_get(farm, key, NULL) ? TIER_DONE : TIER_MISSING);
}

static void ask_nobody(second_tier *tier, span key, record_version version, tier_ticket ticket) {
    (void)tier, (void)key, (void)version, (void)ticket;
}

static void keep_keys(second_tier *tier, const farm_keys *keys) {
    (void)tier, (void)keys;
}

static tier_status report(second_tier *tier) {
    const successor_link *self = CONTAINER_OF(tier, successor_link, stand_in);
    tier_status status = self->last_status;
    status.trouble = NULL;
    status.hears_repository = false;
    status.acknowledges = status.answers =
        self->phase == LINK_COPYING || channel_is_open(&self->records.wire);
    return status;
}

static void visit_nobody(second_tier *tier, tier_member_visitor *visit, void *context) {
    (void)tier, (void)visit, (void)context;
}

static const tier_methods stand_in_methods = {.write = write_alone,
                                              .flush = do_nothing,
                                              .look_up = look_up_alone,
                                              .ask_in_force = ask_nobody,
                                              .set_keys = keep_keys,
                                              .status = report,
                                              .visit_members = visit_nobody};

static void stand_in(successor_link *self) {
    dcache *farm = self->farm;
    self->stands_in = true;
    self->tier_count = farm->tier_count;
    memcpy(self->tiers, farm->tiers, sizeof self->tiers);
    self->last_status = farm->statuses[0];
    if (self->tier_count == 0)
        self->last_status =
            (tier_status){.ready = true, .knows_past = true, .state_room_bytes = SIZE_MAX};
    for (size_t i = 0; i < self->tier_count; i++)
        self->tiers[i]->methods->pause(self->tiers[i], true);
    farm->tiers[0] = &self->stand_in;
    farm->tier_summary.acknowledges = farm->tier_summary.answers = true;
    farm->tier_count = 1;
}

static void stand_down(successor_link *self) {
    if (!self->stands_in)
        return;
    self->stands_in = false;
    memcpy(self->farm->tiers, self->tiers, sizeof self->tiers);
    self->farm->tier_count = self->tier_count;
}

/* ---- Sending ---- */

static void forward(successor_link *self, const thread_message *request) {
    static const uint8_t types[] = {[THREAD_MESSAGE_WRITE] = LINK_WRITE,
                                    [THREAD_MESSAGE_LOOK_UP] = LINK_LOOK_UP,
                                    [THREAD_MESSAGE_CONFIRM] = LINK_CONFIRM,
                                    [THREAD_MESSAGE_BROADCAST] = LINK_BROADCAST};
    link_message message = {.type = types[request->kind], .number = request->ticket};
    bool is_broadcast = request->kind == THREAD_MESSAGE_BROADCAST;
    if (is_broadcast)
        message.text = request->item.value;
    if (channel_is_open(&self->records.wire))
        record_link_send(&self->records, &message, is_broadcast ? NULL : &request->item, -1);
    else if (!is_broadcast && request->ticket != 0 && self->phase == LINK_COMMITTED)
        client_deliver(self->farm, request->ticket, DCACHE_UNCONFIRMED, SPAN(""));
}

bool successor_link_take_request(successor_link *self, const thread_message *request) {
    if (self->phase == LINK_IDLE)
        return false;
    if (self->phase != LINK_COMMITTED && request->kind != THREAD_MESSAGE_BROADCAST &&
        buffer_size(&self->recent) < RECENT_BYTES_MAX)
        thread_message_append(&self->recent, request);
    if (self->phase == LINK_COPYING)
        return false;
    forward(self, request);
    return true;
}

void successor_link_note_stored(successor_link *self, const record *item) {
    if (self->phase == LINK_COPYING && channel_is_open(&self->records.wire))
        record_link_send(&self->records, &(link_message){.type = LINK_RECORDS}, item, -1);
}

static void be_patient(dcache *farm) {
    farm->waits.patient_until_ms = clock_monotonic_ms() + JOIN_WAIT_MS;
}

static void end_copy(successor_link *self) {
    dcache *farm = self->farm;
    if (!self->stands_in)
        stand_in(self);
    if (farm->journal.pause)
        farm->journal.pause(farm->journal.context, true);
    self->phase = LINK_FORWARDING;
    be_patient(farm);
    record_link_send(&self->records, &(link_message){.type = LINK_COPIED}, NULL, -1);

    /* A node with no farm has answered all its requests so far, and copied all its writes. */
    cursor recent = cursor_over(farm->is_in_farm ? buffer_span(&self->recent) : SPAN(""));
    for (thread_message request; thread_message_next(&recent, &request);)
        if (request.kind != THREAD_MESSAGE_CONFIRM)
            forward(self, &request);

    buffer unconfirmed = {0};
    confirmations_withdraw(farm, &unconfirmed);
    cursor requests = cursor_over(buffer_span(&unconfirmed));
    for (thread_message request; thread_message_next(&requests, &request);)
        successor_link_take_request(self, &request);
    buffer_free_secret(&unconfirmed);
}

/* ---- Receiving ---- */

static void take_message(successor_link *self, const link_message *message) {
    span records = message->records;
    for (record item; link_next_record(&records, &item);)
        table_merge(self->farm->host.table, &item, clock_monotonic_ms());
    if (message->type == LINK_RECORDS && message->number != 0)
        record_link_send(&self->records, &(link_message){LINK_APPLIED, .number = message->number},
                         NULL, -1);
    else if (message->type == LINK_ANSWER && message->result <= DCACHE_INVALID &&
             message->result != DCACHE_WAITING)
        client_deliver(self->farm, message->number, (dcache_result)message->result, message->text);
}

static void link_run(loop_task *task) {
    successor_link *self = CONTAINER_OF(task, successor_link, records.task);
    io_status status = IO_OK;
    for (int i = 0; i < LINK_MESSAGES_PER_TURN && status == IO_OK; i++) {
        link_message message;
        int fd;
        status = record_link_receive(&self->records, false, &message, &fd);
        if (fd >= 0)
            close(fd);
        if (status == IO_OK)
            take_message(self, &message);
    }
    if (status == IO_END) {
        record_link_close(&self->records);
        self->farm->host.changed(&self->farm->host);
        return;
    }
    if (self->phase == LINK_COPYING && !self->records.is_walking &&
        !timer_is_set(&self->least_copy))
        end_copy(self);
    record_link_flush(&self->records);
    if (status == IO_OK)
        task_defer(task);
}

static void on_least_copy(loop_timer *timer) {
    successor_link *self = CONTAINER_OF(timer, successor_link, least_copy);
    if (channel_is_open(&self->records.wire))
        task_defer(&self->records.task);
}

/* ---- The main thread's orders ---- */

static void begin(successor_link *self, int fd) {
    dcache *farm = self->farm;
    self->phase = LINK_COPYING;
    be_patient(farm);
    record_link_open(&self->records, fd, farm->host.loop, farm->host.table, link_run);
    /* With no tier, clients would keep their writes from this thread. */
    if (farm->tier_count == 0)
        stand_in(self);
    else
        timer_set(&self->least_copy, FARM_COPY_LEAST_MS);
    record_link_walk(&self->records, TABLE_EVERY_CLASS);
}

/* What was forwarded may have gone no further, so it is served again. */
static void resume(successor_link *self) {
    dcache *farm = self->farm;
    bool was_forwarding = self->phase == LINK_FORWARDING;
    self->phase = LINK_IDLE;
    farm->waits.patient_until_ms = 0;
    timer_stop(&self->least_copy);
    record_link_close(&self->records);
    stand_down(self);
    if (was_forwarding) {
        if (farm->journal.pause)
            farm->journal.pause(farm->journal.context, false);
        for (size_t i = 0; i < farm->tier_count; i++)
            farm->tiers[i]->methods->pause(farm->tiers[i], false);
        cursor recent = cursor_over(buffer_span(&self->recent));
        for (thread_message request; thread_message_next(&recent, &request);)
            farm_thread_serve(farm, &request);
        farm_thread_flush_tiers(farm);
    }
    buffer_free_secret(&self->recent);
}

static void commit(successor_link *self) {
    self->phase = LINK_COMMITTED;
    buffer_free_secret(&self->recent);
    for (; self->tier_count > 0; self->tier_count--) {
        second_tier *tier = self->tiers[self->tier_count - 1];
        tier->methods->close(tier);
    }
    predecessor_links_pass_on(self->farm->predecessors, &self->records);
}

static void take_orders(loop_task *task) {
    successor_link *self = CONTAINER_OF(task, successor_link, take_orders);
    pthread_mutex_lock(&self->lock);
    link_order order = self->order;
    int fd = self->next_fd;
    self->order = ORDER_NONE;
    self->next_fd = -1;
    pthread_mutex_unlock(&self->lock);

    if (order == ORDER_RESUME)
        resume(self);
    else if (order == ORDER_COMMIT && self->phase == LINK_FORWARDING)
        commit(self);
    if (fd >= 0)
        begin(self, fd);
}

/* An order also withdraws a beginning that the farm thread has not seen. */
static void give_order(successor_link *self, link_order order, int fd) {
    pthread_mutex_lock(&self->lock);
    if (self->next_fd >= 0)
        close(self->next_fd);
    self->next_fd = fd;
    if (order != ORDER_NONE)
        self->order = order;
    pthread_mutex_unlock(&self->lock);
    task_post(&self->take_orders);
}

void successor_link_begin(successor_link *self, int fd) {
    give_order(self, ORDER_NONE, fd);
}

void successor_link_resume(successor_link *self) {
    give_order(self, ORDER_RESUME, -1);
}

void successor_link_commit(successor_link *self) {
    give_order(self, ORDER_COMMIT, -1);
}

successor_link *successor_link_create(dcache *farm) {
    successor_link *self = NEW(successor_link);
    *self = (successor_link){.stand_in = {&stand_in_methods},
                             .farm = farm,
                             .lock = PTHREAD_MUTEX_INITIALIZER,
                             .next_fd = -1};
    task_init(&self->take_orders, farm->host.loop, take_orders);
    timer_init(&self->least_copy, farm->host.loop, on_least_copy);
    return self;
}

void successor_link_close(successor_link *self) {
    channel_flush_and_wait(&self->records.wire, LAST_FLUSH_MS);
    record_link_close(&self->records);
    stand_down(self);
}

void successor_link_destroy(successor_link *self) {
    task_cancel(&self->take_orders);
    timer_stop(&self->least_copy);
    buffer_free_secret(&self->recent);
    pthread_mutex_destroy(&self->lock);
    free(self);
}
