/* The table of every command of the program. */
#pragma once

#include "cli/terminal/command.h"

/* Defined in cli/generate.c and not in cli/commands/, because it documents this table. */
extern const command generate_command;

/* In the order of --help, without the hidden ones; NULL past the last. */
const command *commands_at(size_t index);

/* NULL if there is none of that name; the cause then suggests one. */
const command *commands_find(const char *name, fault *why);
