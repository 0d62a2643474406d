#include "repository/repository.h"
#include "cli/commands/declarations.h"
#include "cli/commands/role.h"

static const flag flags[] = {ROLE_CONFIG_FLAG(true)};

static exit_status run(const void *given, option_texts operands) {
    (void)operands;
    const role_settings *settings = given;
    return repository_run(settings->config_path);
}

const command repository_command = {
    "repository",
    "run a repository, which holds every session of the farm",
    "Runs the farm's second tier: it keeps a whole copy of the records, acknowledges writes and "
    "answers the proxies' look-ups. It reads the shared keys of the config and the optional "
    "'repository' section.\n" ROLE_SIGNALS_HELP,
    .usage = {"-c FILE"},
    COMMAND_FLAGS(role_settings, flags),
    .run = run,
};
