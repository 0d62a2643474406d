/* Whole small files, read with blocking calls. Each fault names the file. */
#pragma once

#include "base/core/buffer.h"
#include "base/core/fault.h"

/* Appends the file to `out`. Refuses a folder, and more than `limit` bytes. Leaves no
 * other copy of it in memory. */
MUST_USE bool file_read(const char *path, size_t limit, buffer *out, fault *why);

/* Rewrites text as people save it into UTF-8 with no byte-order mark: from UTF-8, or from UTF-16 or
 * UTF-32 with or without a mark. Line ends stay. */
MUST_USE bool text_decode(buffer *text, fault *why);

/* file_read and text_decode, into an empty buffer. */
MUST_USE bool file_read_text(const char *path, size_t limit, buffer *out, fault *why);

/* A token or password: the file's text without the white space around it, which must leave one
 * line. Free it with memory_free_secret_text. */
MUST_USE char *file_read_secret(const char *path, fault *why);

/* Writes all of `bytes`, and waits for room even where a parent process has left the descriptor
 * non-blocking. False with errno set. */
MUST_USE bool file_write_all(int fd, span bytes);

/* Makes a folder and its missing parents; the folder itself gets mode 0700. */
MUST_USE bool file_make_folder(const char *path, fault *why);

/* A number that changes when the file that `path` leads to is rewritten or replaced. */
uint64_t file_stamp(const char *path);
