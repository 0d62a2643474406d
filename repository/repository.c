#include "repository/repository.h"

#include "admin/farm_routes.h"
#include "base/telemetry/load_meter.h"
#include "base/telemetry/metrics.h"
#include "dcache/handover.h"
#include "repository/journal_writer.h"

#include <stdio.h>
#include <sys/stat.h>

enum { READY_POLL_MS = 20 };

typedef struct repository_options {
    const char *path;
} repository_options;

static const option rows[] = {
    {"path", OPTION_PATH, offsetof(repository_options, path),
     .help = "A folder, made if missing, in which records outlast a restart. Without it they are "
             "kept in memory only."},
};

const option_table repository_option_table = {OPTION_ROWS(repository_options, rows)};

typedef struct settings {
    node_options node;
    admin_options admin;
    farm_options farm;
    repository_options repository;
} settings;

typedef struct repository {
    const char *config_path;
    settings first; /* as the process started with */
    event_loop *loop;
    service *service;
    dcache *farm;
    admin *endpoint;
    farm_routes *routes;
    loop_timer await_ready, sample_load;
    load_meter load;
    loop_task stop;
    bool has_started, is_stopping;
} repository;

static void check_role(config *file, const settings *loaded) {
    const farm_options *farm = &loaded->farm;
    if (farm->redis.count > 0)
        config_fault(file, &farm->redis,
                     "Redis takes the place of repositories; remove farm.redis, or run none");
    else if (!farm->enabled)
        config_fault(file, farm, "a repository needs a farm section with key_file and listen");

    const char *path = loaded->repository.path;
    struct stat facts;
    if (path && stat(path, &facts) == 0 && !S_ISDIR(facts.st_mode))
        config_fault(file, &loaded->repository.path, "%s is a file; name a folder", path);
}

static void settings_load(config *file, settings *loaded) {
    node_options_load(file, &loaded->node);
    admin_options_load(file, &loaded->admin);
    farm_options_load(file, &loaded->farm);
    config_load(file, "repository", &repository_option_table, &loaded->repository);
    if (config_ok(file))
        check_role(file, loaded);
}

void repository_check(config *file) {
    settings loaded;
    settings_load(file, &loaded);
}

static void check_reload(repository *self, config *file, settings *fresh) {
    const settings *old = &self->first;
    node_options_check_reload(file, &old->node, &fresh->node);
    config_keep_text(file, "repository.path", old->repository.path, &fresh->repository.path);
    admin_check_reload(self->endpoint, file, &fresh->admin);
    dcache_check_reload(self->farm, file, &fresh->farm);
}

static bool reload(void *context, buffer *refusal) {
    repository *self = context;
    config *file = config_open(self->config_path);
    settings fresh;
    settings_load(file, &fresh);
    if (config_ok(file))
        check_reload(self, file, &fresh);

    bool is_sound = config_ok(file);
    if (is_sound) {
        service_configure(self->service, &fresh.node);
        admin_reload(self->endpoint, &fresh.admin);
        dcache_reload(self->farm);
        log_info("reloaded %s", self->config_path);
    } else {
        admin_refuse_reload(self->endpoint, file);
        buffer_append(refusal, span_of(config_faults(file)));
    }
    config_close(file);
    return is_sound;
}

static void on_hangup(void *context) {
    buffer logged = {0};
    reload(context, &logged);
    buffer_free(&logged);
}

/* A repository serves no clients, so it has nothing to wait for but its disk. */
static void drain(void *context) {
    repository *self = context;
    self->is_stopping = true;
    service_stopping(self->service);
    task_defer(&self->stop);
}

static void retire(void *context) {
    repository *self = context;
    admin_retire(self->endpoint);
    task_defer(&self->stop);
}

static void on_stop(loop_task *self) {
    log_info("stopping");
    loop_stop(self->loop);
}

static admin_health health(void *context) {
    const repository *self = context;
    if (self->is_stopping)
        return (admin_health){.phase = ADMIN_DRAINING};
    bool is_ready = self->has_started && dcache_is_ready(self->farm);
    return (admin_health){.phase = is_ready ? ADMIN_READY : ADMIN_STARTING,
                          .load = self->load.share};
}

static void on_sample_load(loop_timer *timer) {
    repository *self = CONTAINER_OF(timer, repository, sample_load);
    load_meter_sample(&self->load, dcache_busy_us(self->farm), loop_now_us(self->loop));
    timer_set(timer, LOAD_METER_PERIOD_MS);
}

static void on_await_ready(loop_timer *timer) {
    repository *self = CONTAINER_OF(timer, repository, await_ready);
    if (!dcache_is_ready(self->farm)) {
        timer_set(timer, READY_POLL_MS);
        return;
    }
    log_info("repository %s is ready on %s", self->first.node.name,
             address_format(&self->first.farm.listen).text);
    self->has_started = true;
    service_ready(self->service);
}

static bool repository_open(repository *self, fault *why) {
    const settings *first = &self->first;
    admin_role role = {.role = "repository",
                       .node_name = first->node.name,
                       .metric_groups = METRICS_FARM,
                       .service = self->service,
                       .health = health,
                       .drain = drain,
                       .reload = reload,
                       .context = self};
    self->farm = dcache_open(&first->farm, first->node.name, FARM_REPOSITORY, why);
    self->endpoint = self->farm ? admin_open(self->loop, &first->admin, &role, why) : NULL;

    /* The files must belong to the user who will go on writing them. */
    if (!self->endpoint || !service_drop_privileges(&first->node, why) ||
        !dcache_join_upgrades(self->farm, self->service, why) ||
        (first->repository.path && !journal_writer_attach(self->farm, first->repository.path, why)))
        return false;
    self->routes = farm_routes_add(self->endpoint, self->loop, self->farm);
    dcache_start(self->farm);
    timer_set(&self->await_ready, 0);
    timer_set(&self->sample_load, 0);
    return true;
}

static exit_status serve(repository *self) {
    self->loop = loop_create();
    timer_init(&self->await_ready, self->loop, on_await_ready);
    timer_init(&self->sample_load, self->loop, on_sample_load);
    task_init(&self->stop, self->loop, on_stop);
    service_hooks hooks = {.role = "repository",
                           .reload = on_hangup,
                           .stop = drain,
                           .retire = retire,
                           .context = self};
    self->service = service_begin(self->loop, &self->first.node, &hooks);

    fault why;
    bool opened = repository_open(self, &why);
    if (opened)
        loop_run(self->loop);
    else
        service_fail(self->service, &why);

    service_finish_upgrade(self->service);
    admin_finish_calls(self->endpoint);
    timer_stop(&self->await_ready);
    timer_stop(&self->sample_load);
    task_cancel(&self->stop);
    farm_routes_close(self->routes);
    admin_close(self->endpoint);
    dcache_close(self->farm);
    service_end(self->service);
    loop_destroy(self->loop);
    return opened ? EXIT_DONE : EXIT_FAILED;
}

exit_status repository_run(const char *config_path) {
    service_prepare();
    repository self = {.config_path = config_path};
    config *file = config_open(config_path);
    settings_load(file, &self.first);
    exit_status status = EXIT_USAGE;
    if (config_ok(file))
        status = serve(&self);
    else
        fputs(config_faults(file), stderr);
    config_close(file);
    return status;
}
