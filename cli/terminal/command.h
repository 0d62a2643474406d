/* One row declares a flag; its parser, default, bounds, help, manual entry and completion all come
 * from that row. Each command keeps its rows beside the struct that they fill. */
#pragma once

#include "base/config/option.h"
#include "base/runtime/service.h"

/* Each with the type of the field that it fills. */
typedef enum flag_type {
    FLAG_SWITCH,   /* bool */
    FLAG_TEXT,     /* const char *, NULL if absent */
    FLAG_FILE,     /* the same; completes as a file name */
    FLAG_TEXTS,    /* option_texts; may be repeated */
    FLAG_NUMBER,   /* uint64_t */
    FLAG_PERCENT,  /* double, from 0 to 100 */
    FLAG_DURATION, /* uint64_t, in milliseconds */
    FLAG_CHOICE,   /* an enum: the index in `choices` */
    FLAG_ENDPOINT, /* endpoint, with an empty host if absent */
} flag_type;

typedef struct flag {
    const char *name; /* without its dashes */
    flag_type type;
    size_t offset;
    const char *value_name; /* "FILE" */
    const char *help;       /* whole sentences, in plain text */
    char letter;
    const char *fallback; /* as a user would write it */
    bool required;
    uint64_t least, most;       /* for numbers and durations; `most` 0 is no bound */
    const char *const *choices; /* ends with NULL; may also limit FLAG_TEXTS */
} flag;

typedef struct command_example {
    const char *arguments, *purpose;
} command_example;

/* A word that an operand may be, such as a drill's scenario. */
typedef struct command_word {
    const char *name, *help;
} command_word;

typedef struct command {
    const char *name;
    const char *summary;     /* a phrase, for lists */
    const char *description; /* plain text; a newline parts paragraphs */
    const char *usage[4];    /* each form, after the command's name */
    command_example examples[4];
    bool hidden; /* run by the program itself, not by people */

    const flag *flags;
    size_t flag_count, settings_size;

    const char *operand_name;
    size_t least_operands, most_operands;
    bool operand_is_file;
    const command_word *(*operand_word)(size_t index); /* NULL past the last; may itself be NULL */

    exit_status (*run)(const void *settings, option_texts operands);
} command;

#define COMMAND_FLAGS(type, array)                                                                 \
    .flags = (array), .flag_count = COUNT_OF(array), .settings_size = sizeof(type)

/* Each prints one line on stderr, and returns the status that goes with it. */
exit_status command_failed(const char *format, ...) PRINTF_LIKE(1, 2);
exit_status command_misused(const char *format, ...) PRINTF_LIKE(1, 2);
