#include "proxy/origin/origin.h"

#include "base/telemetry/log.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>

address origin_server_address(origin_server *server) {
    pthread_mutex_lock(&server->origin->lock);
    address at = server->at;
    pthread_mutex_unlock(&server->origin->lock);
    return at;
}

endpoint_text origin_server_format(origin_server *server) {
    if (server->origin->url.at.is_unix)
        return endpoint_format(&server->origin->url.at);
    address at = origin_server_address(server);
    endpoint_text out;
    snprintf(out.text, sizeof out.text, "%s", address_format(&at).text);
    return out;
}

bool origin_server_is_up(const origin_server *server, uint64_t now_ms) {
    return !server->fails_checks && !server->awaits_first_pass && server->paused_until_ms <= now_ms;
}

void origin_server_note_success(origin_server *server) {
    if (server->failures == 0)
        return;
    server->failures = 0;
    if (atomic_exchange(&server->paused_until_ms, 0) != 0)
        log_info("origin %s answers again", origin_server_format(server).text);
}

void origin_server_note_failure(origin_server *server, const pool_options *options,
                                const char *cause, uint64_t now_ms) {
    origin_trouble *trouble = &server->of_requests;
    pthread_mutex_lock(&server->origin->lock);
    uint64_t failures = ++server->failures;
    if (failures == 1)
        trouble->since_s = time(NULL);
    snprintf(trouble->cause, sizeof trouble->cause, "%s", cause);
    pthread_mutex_unlock(&server->origin->lock);

    if (options->max_failures == 0 || failures < options->max_failures)
        return;
    if (atomic_exchange(&server->paused_until_ms, now_ms + options->failure_pause_ms) == 0)
        log_warning("origin %s is down after %" PRIu64 " failed requests",
                    origin_server_format(server).text, failures);
}

origin_trouble origin_server_trouble(origin_server *server) {
    pthread_mutex_lock(&server->origin->lock);
    origin_trouble trouble = server->failures > 0 ? server->of_requests : (origin_trouble){0};
    pthread_mutex_unlock(&server->origin->lock);
    if (server->of_checks.since_s == 0 || (trouble.since_s != 0 && !server->fails_checks))
        return trouble;
    int64_t first_s = trouble.since_s ? MIN(trouble.since_s, server->of_checks.since_s) : 0;
    trouble = server->of_checks;
    trouble.since_s = first_s ? first_s : trouble.since_s;
    return trouble;
}
