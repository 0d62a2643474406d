/* dcache_take_streams. */
#include "dcache/node.h"

#include <unistd.h>

static void on_stream(tier_host *host, int fd, const address *from) {
    dcache *farm = CONTAINER_OF(host, dcache, host);
    pthread_mutex_lock(&farm->subscriptions.call_lock);
    if (farm->stream_taker)
        farm->stream_taker(farm->stream_context, fd, from);
    else
        close(fd);
    pthread_mutex_unlock(&farm->subscriptions.call_lock);
}

void dcache_take_streams(dcache *farm, dcache_stream_taker *take, void *context) {
    ASSERT(!take || !farm->started);
    if (take)
        farm->host.take_stream = on_stream;
    pthread_mutex_lock(&farm->subscriptions.call_lock);
    farm->stream_taker = take;
    farm->stream_context = context;
    pthread_mutex_unlock(&farm->subscriptions.call_lock);
}
