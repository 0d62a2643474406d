/* Reads a command line by a command's table. No I/O. Flags and operands may come in any order, a
 * value may follow `=`, and `--` ends the flags. */
#pragma once

#include "base/core/arena.h"
#include "cli/terminal/command.h"

typedef struct arguments {
    void *settings;
    option_texts operands;
    bool wants_help; /* if so, the rest is not filled in */
} arguments;

/* `words` are those after the command's name. The result lies in `arena` and points into them. */
MUST_USE bool arguments_parse(const command *chosen, option_texts words, memory_arena *arena,
                              arguments *parsed, fault *why);
