/* Tells the farm's other proxies what unsafe requests have changed here, and hears the same from
 * them. Nothing waits, and nothing is acknowledged or stored. */
#pragma once

#include "base/event/loop.h"
#include "proxy/cache/invalidation_batch.h"

typedef struct dcache dcache;
typedef struct dcache_client dcache_client;

/* The process has one. */
typedef struct invalidation_exchange invalidation_exchange;

/* Called on the farm thread. */
typedef void invalidation_handler(void *context, const invalidation *changed);

/* Close it after every sender is stopped, and before `farm`. */
invalidation_exchange *invalidation_exchange_open(dcache *farm, invalidation_handler *heard,
                                                  void *context);
void invalidation_exchange_close(invalidation_exchange *exchange);

/* For a process that takes over this one's disks. While `keeps` is set, every invalidation that is
 * sent or heard is also kept, up to INVALIDATION_QUEUE_BYTES_MOST. Taking moves them to `out`, for
 * invalidation_next. Any thread. */
void invalidation_exchange_keep(invalidation_exchange *exchange, bool keeps);
void invalidation_exchange_take_kept(invalidation_exchange *exchange, buffer *out);

/* One worker's part. It lies inside its owner, and belongs to that thread. */
typedef struct invalidation_sender {
    invalidation_exchange *exchange;
    dcache_client *client;
    loop_timer timer;
} invalidation_sender;

void invalidation_sender_start(invalidation_sender *sender, invalidation_exchange *exchange,
                               dcache_client *client, event_loop *loop);
void invalidation_sender_stop(invalidation_sender *sender);

/* Copies `changed`. Without `tells_farm` it is only kept, if that is on. */
void invalidation_sender_add(invalidation_sender *sender, const invalidation *changed,
                             bool tells_farm);
