/* The current addresses of the names in a balancer's config. Belongs to the main loop. */
#pragma once

#include "balancer/options.h"
#include "base/net/resolver.h"

typedef struct name_book {
    loop_task *changed; /* deferred whenever an answer changes */
    list entries;
} name_book;

void name_book_init(name_book *book, loop_task *changed);

/* Follows the names of these backends and their health URLs, and no others. A name that was
 * followed already keeps its answer. */
void name_book_follow(name_book *book, const balancer_options *options);

/* The last good answer for a followed name; empty if there has been none. */
const resolved *name_book_answer(const name_book *book, const endpoint *name);

/* Whether a first look-up is under way. */
bool name_book_is_waiting(const name_book *book);
void name_book_free(name_book *book);
