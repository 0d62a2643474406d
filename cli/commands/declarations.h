/* The commands that this folder defines, one in each file. cli/commands.c lists them. */
#pragma once

#include "cli/terminal/command.h"

extern const command proxy_command, repository_command, balancer_command;
extern const command check_command, explain_command, keygen_command;
extern const command status_command, purge_command, revoke_command, drain_command, reload_command;
extern const command upgrade_command;
extern const command demo_command, probe_command, drill_command, sample_origin_command;
