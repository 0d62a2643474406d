/* The current addresses of the names in a balancer's config. Belongs to the main loop. */
#pragma once

#include "balancer/options.h"
#include "base/net/resolver.h"

typedef struct dns_cache {
    loop_task *changed; /* deferred whenever a name's addresses change */
    list entries;
} dns_cache;

void dns_cache_init(dns_cache *cache, loop_task *changed);

/* Follows the names of these backends and their health URLs, and no others. A name that was
 * followed already keeps its addresses. */
void dns_cache_follow(dns_cache *cache, const balancer_options *options);

/* The addresses from the name's last successful look-up; empty if there has been none. */
const resolved *dns_cache_addresses(const dns_cache *cache, const endpoint *name);

/* Whether a first look-up is under way. */
bool dns_cache_is_waiting(const dns_cache *cache);
void dns_cache_free(dns_cache *cache);
