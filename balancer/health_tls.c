#include "balancer/health_tls.h"

#include "base/telemetry/log.h"

void health_tls_configure(health_tls *self, const balancer_options *options) {
    health_tls_close(self);
    if (options->health_client)
        *self = (health_tls){tls_client_hold(options->health_client), options->health_client_stamp};
}

void health_tls_renew(health_tls *self, const balancer_options *options) {
    const tls_client_options *files = &options->health_tls.files;
    uint64_t stamp = self->client ? tls_client_stamp(files) : 0;
    if (stamp == self->tried_stamp)
        return;
    self->tried_stamp = stamp;
    fault why;
    tls_client *renewed = tls_client_create(files, &why);
    if (!renewed) {
        log_error("health_tls: renewal refused, the old files stay in use: %s", why.text);
        return;
    }
    log_info("health_tls: certificate renewal done");
    tls_client_free(self->client);
    self->client = renewed;
}

void health_tls_close(health_tls *self) {
    tls_client_free(self->client);
    *self = (health_tls){0};
}
