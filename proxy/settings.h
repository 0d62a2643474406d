/* Everything that one reading of the config gave. Once workers have it, it never changes. The main
 * thread owns it, and frees it when a newer one has come and no worker holds it. */
#pragma once

#include "admin/options.h"
#include "base/runtime/node_options.h"
#include "dcache/tier/options.h"
#include "proxy/acme/plan.h"
#include "proxy/options.h"
#include "proxy/origin/registry.h"
#include "proxy/server/context.h"
#include "proxy/server/log_files.h"
#include "proxy/tls_files.h"

typedef struct settings {
    config *file;
    node_options node;
    admin_options admin; /* these two are left empty by a renewal */
    farm_options farm;
    proxy_options proxy;
    tls_files files;
    tls_sites *certificates;
    acme_plan *acme;
    size_t refused_renewals; /* certificates, policies, pools and users that kept their old files */
    server_settings serving; /* what the workers are given */
    list link;
} settings;

/* Reads every section and file, which may take seconds; any thread may do it. Faults go to `file`,
 * which stays the caller's. */
settings *settings_load(config *file);

/* Reads only the `proxy` section and its files, and so needs no token and no farm key. */
settings *settings_load_proxy(config *file);

/* The same config as `running`, in a copy of its own, with the TLS and htpasswd files that have
 * changed. Files that are refused are logged, and those before them stay in use. */
settings *settings_renew(const settings *running);

/* On the main thread, if there was no fault: finds each route's origins. `renewed` is what
 * settings_renew was given, or else NULL, and then faults go to the file. */
void settings_attach_origins(settings *loaded, origin_registry *registry, const settings *renewed);

/* Calls `visit` with the origins of every route, some more than once. */
void settings_each_origin(const settings *loaded,
                          void (*visit)(void *context, proxy_origin *origin), void *context);

/* On the main thread, if there was no fault: gives each access log its file. Returns NULL, or the
 * log that could not be opened. */
MUST_USE const access_log_options *settings_open_logs(settings *loaded, log_files *files,
                                                      fault *why);
void settings_mark_logs(const settings *loaded, log_files *files);

/* settings_free leaves the config open. */
void settings_free(settings *loaded);
void settings_free_with_config(settings *loaded);
