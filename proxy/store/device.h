/* One disk as a volume sees it: two files. Tests put a simulated disk behind this. Calls block, may
 * come from several threads, and fail with errno set. */
#pragma once

#include "base/core/fault.h"
#include "base/core/span.h"

typedef enum device_file {
    DEVICE_SEGMENTS,
    DEVICE_DIRECTORY,
    DEVICE_DRAFT, /* a new directory that is being written; resizing it makes it */
    DEVICE_FILES
} device_file;

typedef struct device device;

typedef struct device_methods {
    /* Gives the file this size, with its space reserved. With `wipe`, it then reads as zeros. */
    bool (*resize)(device *self, device_file file, uint64_t size, bool wipe);
    bool (*read)(device *self, device_file file, uint64_t offset, void *into, size_t size);

    /* Until a sync, a crash may keep any part of any write. */
    bool (*write)(device *self, device_file file, uint64_t offset, span bytes);
    bool (*sync)(device *self, device_file file);

    /* Maps a part of the directory file, once. Changes to the mapping never reach the file. */
    char *(*map)(device *self, uint64_t offset, size_t size);

    /* Lets whole pages of the mapping, which equal the file, stop taking memory. */
    void (*unload)(device *self, size_t start, size_t size);

    /* Makes sure that the next start finds nothing here. The files stay usable until closed. */
    bool (*discard)(device *self);
    void (*close)(device *self);

    /* An offset from `offset` on, before which the file is known to hold only zeros. */
    uint64_t (*skip_hole)(device *self, device_file file, uint64_t offset);

    /* Before anything is mapped. The first makes the draft the directory, durably and in one step.
     * The second removes any draft. */
    bool (*adopt_draft)(device *self);
    void (*drop_draft)(device *self);

    /* Whether another process has removed or replaced the open files, or that cannot be told. */
    bool (*was_replaced)(device *self);
} device_methods;

struct device {
    const device_methods *methods;
    const char *name; /* for the log */
};

/* Makes the folder if need be, and locks it against other processes. A disk that is full or broken
 * still gives a device, whose calls fail. */
device *device_open_folder(const char *path, fault *why);
