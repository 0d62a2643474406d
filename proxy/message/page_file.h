/* A small file that the proxy serves as it is. It is read with the config, which owns it. */
#pragma once

#include "base/config/option.h"

typedef struct page_file {
    span content; /* `data` is NULL if no file was given */
    span type;    /* for Content-Type, going by the file's name */
} page_file;

/* Fills a `page_file`. */
extern const option_custom page_file_option;
