/* A running proxy, as its main thread sees it: what proxy.c and reload.c share. */
#pragma once

#include "admin/admin.h"
#include "proxy/acme/service.h"
#include "proxy/acme/stapler.h"
#include "proxy/bound_listeners.h"
#include "proxy/cache/handover.h"
#include "proxy/status/site_traffic.h"

typedef struct proxy_process {
    event_loop *loop;
    service *service;
    proxy_parts parts;
    cache_offer *cache_offer;
    admin *endpoint;
    acme_service *acme;
    ocsp_stapler *stapler;
    origin_registry origins;
    log_files logs;
    site_traffic site_traffic;
    worker **workers;
    size_t worker_count;
    settings *current;
    list retired; /* settings that workers may still hold */
} proxy_process;

/* Makes `next` and its config the process's, and gives it to the workers with its new listeners. */
void process_adopt_settings(proxy_process *process, settings *next, bound_listeners *bound);

/* Frees the retired settings that no worker holds any more. */
void process_collect_settings(proxy_process *process);

/* Frees settings that were never adopted, with their config and the origins that only they name. */
void process_discard_settings(proxy_process *process, settings *refused);
