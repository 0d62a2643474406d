/* Writes what describes the commands, all from their tables. No I/O. */
#pragma once

#include "base/core/buffer.h"
#include "cli/terminal/command.h"

/* What --help prints. */
void help_write_program(buffer *out);
void help_write_command(buffer *out, const command *described);

/* Manual pages, in man(7). */
void manual_write_program(buffer *out);
void manual_write_command(buffer *out, const command *described);

/* A script for bash. */
void completion_write(buffer *out);

/* For the writers above: `-c, --config FILE`, and the row's help with its default. */
void help_write_flag_form(buffer *out, const flag *row);
void help_write_flag_meaning(buffer *out, const flag *row);

#define PROGRAM_SUMMARY "a TLS-terminating, caching reverse proxy whose nodes share their sessions"
