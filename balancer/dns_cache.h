/* The current addresses of the names in a balancer's config. Belongs to the main loop. */
#pragma once

#include "balancer/options.h"
#include "base/net/resolver.h"

typedef struct dns_cache {
    loop_task *changed; /* deferred whenever an answer changes */
    list entries;
} dns_cache;

void dns_cache_init(dns_cache *book, loop_task *changed);

/* Follows the names of these backends and their health URLs, and no others. A name that was
 * followed already keeps its answer. */
void dns_cache_follow(dns_cache *book, const balancer_options *options);

/* The last good answer for a followed name; empty if there has been none. */
const resolved *dns_cache_addresses(const dns_cache *book, const endpoint *name);

/* Whether a first look-up is under way. */
bool dns_cache_is_waiting(const dns_cache *book);
void dns_cache_free(dns_cache *book);
