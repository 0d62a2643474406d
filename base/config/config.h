/* A config file: reads its YAML, fills structs from option tables and gathers every fault as
 * `FILE:LINE:COLUMN: what, and how to mend it`. It owns the strings and arrays that it fills in,
 * so it must outlive those structs. Used by one thread at a time. */
#pragma once

#include "base/config/option.h"
#include "base/core/arena.h"
#include "base/core/buffer.h"
#include "base/core/fault.h"

/* Never NULL: a file that cannot be read or parsed is a config with a fault. */
config *config_open(const char *path);

/* For a caller that needs only one top-level section. If the file is not valid YAML, but that
 * section's lines are, the config holds just those, and has no fault. */
config *config_open_section(const char *path, const char *section);

/* A config from text. `name` stands for the file in faults; paths start at the working folder. */
config *config_from_text(const char *name, span text);

/* A new config from the text that this one was read from, however the file, those that it
 * included and those of config_read_file have changed since. It only reads `file`, so another
 * thread may go on using that. */
config *config_copy(const config *file);

/* Whether it came from config_copy. Its text was accepted before, so checks of the machine, such as
 * that a folder exists, should not refuse it. */
bool config_is_copy(const config *file);

/* Accepts NULL. */
void config_close(config *file);

/* Whether the top level has this key. */
bool config_has(const config *file, const char *section);

/* Fills `target`, which is zeroed first, from a top-level section, or with `section` NULL from the
 * top level itself. An absent section gives the defaults, with no fault for its required keys. */
void config_load(config *file, const char *section, const option_table *table, void *target);

/* Gives `child` the values of `parent` for each key of `table` that the file did not give it. */
void config_inherit(config *file, const option_table *table, void *child, const void *parent);

/* Adds a fault at the place that `field` was loaded from: a key's field, a list's item or a
 * section's struct. A field that was left out is placed at its section; NULL, at the file's start.
 */
void config_fault(config *file, const void *field, const char *format, ...) PRINTF_LIKE(3, 4);

/* Logs a warning with the same kind of place. The config stays usable. */
void config_warn(config *file, const void *field, const char *format, ...) PRINTF_LIKE(3, 4);

/* `FILE:LINE` of the place where config_fault would put a fault for `field`. */
const char *config_where(config *file, const void *field);

/* Whether the file gave a value for this key's field. */
#define config_given(file, field) config_given_sized(file, field, sizeof *(field))
bool config_given_sized(const config *file, const void *field, size_t size);

/* Appends what the file says in the section whose struct this is, but for what is `omitted`
 * (see yaml_tree.h). Layout, comments and quoting leave no trace. */
struct tree_omissions;
void config_describe(const config *file, const void *section, size_t size,
                     const struct tree_omissions *omitted, buffer *out);

/* For a reload: adds a fault if a text or path differs from the one in force. Either may be NULL.
 */
void config_keep_text(config *file, const char *key, const char *running, const char *const *field);

bool config_ok(const config *file);
size_t config_fault_count(const config *file);

/* False if the file could not even be read as YAML, so that every section seems absent. */
bool config_is_parsed(const config *file);

/* One line a fault. */
const char *config_faults(config *file);
/* Logs each as a reason why `what`, such as "reload", was refused. */
void config_log_refusal(config *file, const char *what);

/* Memory that lasts as long as the config. */
memory_arena *config_arena(config *file);

/* Has config_close call `release`, for something that cannot lie in the arena. */
void config_on_close(config *file, void (*release)(void *owned), void *owned);

/* `path` resolved as for OPTION_PATH: a relative one starts at the folder of the file that is
 * being loaded, which may be an included one. */
const char *config_path(config *file, const char *path);

/* The bytes of a file that is part of the config, which owns them. `path` is as for config_path.
 * Each file is read from the disk once, however many keys name it. */
MUST_USE bool config_read_file(config *file, const char *path, size_t most_bytes, span *content,
                               fault *why);
