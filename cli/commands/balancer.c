#include "balancer/balancer.h"
#include "cli/commands/declarations.h"
#include "cli/commands/role.h"

static const flag flags[] = {ROLE_CONFIG_FLAG(true)};

static exit_status run(const void *given, option_texts operands) {
    (void)operands;
    const role_settings *settings = given;
    return balancer_run(settings->config_path);
}

const command balancer_command = {
    "balancer",
    "run a layer-4 balancer in front of the proxies",
    "Spreads TCP connections over the proxies by their health, weight and load. It holds no TLS "
    "state and needs no key. It reads the shared keys of the config and the 'balancer' "
    "section.\n" ROLE_SIGNALS_HELP,
    .usage = {"-c FILE"},
    COMMAND_FLAGS(role_settings, flags),
    .run = run,
};
