/* What the commands that run a role have in common. */
#pragma once

#include "cli/terminal/command.h"

typedef struct role_settings {
    const char *config_path;
} role_settings;

/* The first row of each. Its settings begin with a role_settings. */
#define ROLE_CONFIG_FLAG(is_required)                                                              \
    {                                                                                              \
        "config", FLAG_FILE, offsetof(role_settings, config_path), "FILE",                         \
            "The config file, in YAML or JSON.", 'c', .required = (is_required)                    \
    }

#define ROLE_SIGNALS_HELP                                                                          \
    "It stays in the foreground and logs to stderr. SIGHUP reloads, SIGUSR1 reopens logs, "        \
    "SIGUSR2 upgrades, and SIGTERM, SIGINT or SIGQUIT drains and exits."
