/* One row declares a config key; its parser, default, bounds and manual entry all come from that
 * row. A module keeps its rows beside the struct that they fill:
 *
 *     static const option rows[] = {
 *         {"lifetime", OPTION_DURATION, offsetof(session_options, lifetime_ms), .fallback = "2h",
 *          .least = 1000, .help = "How long a session resumes."},
 *     };
 *     const option_table session_option_table = {OPTION_ROWS(session_options, rows)};
 */
#pragma once

#include "base/net/address.h"

typedef struct config config;
typedef struct option_table option_table;

/* Each with the type of the field that it fills. */
typedef enum option_type {
    OPTION_BOOL,     /* bool */
    OPTION_NUMBER,   /* uint64_t */
    OPTION_REAL,     /* double */
    OPTION_SIZE,     /* uint64_t, in bytes */
    OPTION_DURATION, /* uint64_t, in milliseconds */
    OPTION_TEXT,     /* const char *, NULL if absent */
    OPTION_PATH,     /* const char *, NULL if absent; relative ones start at the file's folder */
    OPTION_CHOICE,   /* an enum: the index in `choices` */
    OPTION_ADDRESS,  /* address; a name is looked up once, on loading */
    /* Endpoint; a name is not looked up; a socket's path is resolved as for OPTION_PATH. */
    OPTION_ENDPOINT,
    OPTION_NETWORK, /* network */
    OPTION_PAIRS,   /* option_pairs: a mapping whose keys are the user's */
    OPTION_SECTION, /* the struct of `table`; its defaults apply even if it is absent */
    OPTION_INLINE,  /* the struct of `table`, whose keys stand beside this table's; no key */
    OPTION_CUSTOM,  /* whatever `custom` fills */
    OPTION_FOREIGN, /* none: a section that another table reads */
} option_type;

typedef struct option_pair {
    const char *name, *value;
} option_pair;

typedef ARRAY_OF(option_pair) option_pairs;
typedef ARRAY_OF(const char *) option_texts;
typedef ARRAY_OF(network) option_networks;

typedef struct option_custom {
    const char *type_name; /* for the manual: "URL" */
    size_t size;
    bool (*parse)(config *file, const char *text, void *field, fault *why);
} option_custom;

typedef struct option {
    const char *key;
    option_type type;
    size_t offset;
    const char *help;     /* whole sentences, in Markdown */
    const char *fallback; /* as a user would write it, a list's items parted by ", "; else zero */
    bool required;
    bool list; /* the field is an ARRAY_OF the type */
    /* With `list`, for sections whose struct begins with `const char *name`: the file has a mapping
     * from names to one section each, or to a list of them. */
    bool named;
    bool may_be_off;      /* `off`, `false` or `no` leaves the field zero */
    bool includes;        /* in a list: an item `include: PATTERN` stands for those of files */
    uint64_t least, most; /* for numbers, reals, sizes and durations; `most` 0 is no bound */
    const char *const *choices; /* ends with NULL */
    const option_table *table;
    const option_custom *custom;
} option;

struct option_table {
    const option *rows;
    size_t count, struct_size;

    /* The key that a plain value in place of the mapping stands for, as in `cache: false`. */
    const char *shorthand;

    /* Runs once a section that was given has loaded with no fault, for rules that span keys. It
     * reports with config_fault. */
    void (*finish)(config *file, void *loaded);
};

#define OPTION_ROWS(type, array)                                                                   \
    .rows = (array), .count = COUNT_OF(array), .struct_size = sizeof(type)
