/* Every command of the program. Each has a file in cli/commands/. */
#pragma once

#include "cli/command.h"

extern const command proxy_command, repository_command, balancer_command;
extern const command check_command, keygen_command;
extern const command status_command, purge_command, revoke_command, drain_command, reload_command;
extern const command demo_command, probe_command, drill_command, sample_origin_command;
extern const command generate_command;

/* In the order of --help, without the hidden ones; NULL past the last. */
const command *commands_at(size_t index);

/* NULL if there is none of that name; the cause then suggests one. */
const command *commands_find(const char *name, fault *why);
