/* A reply's body, read from the slices of an object. It fetches those that are missing, and never
 * holds more than two. Belongs to one worker. */
#pragma once

#include "proxy/cache/conditional_range.h"
#include "proxy/cache/sliced_object.h"

typedef struct sliced_body sliced_body;

/* In the arena of the object's request. `waker` is the body's reader. With `is_adopted`, this
 * request's own response is about to bring the first bytes; otherwise probe it before pulling. */
sliced_body *sliced_body_open(const sliced_object *object, segments plan, bool is_adopted,
                              loop_task *waker);
void sliced_body_close(sliced_body *self);

/* For use before a head is sent. PULL_READY once the first bytes are at hand; PULL_FAILED if they
 * cannot be had, or if any are missing and may not be fetched. */
pull_status sliced_body_probe(sliced_body *self);

/* After the probe: whether it found a slice missing. It looks at the first slice of an open-ended
 * range, which a client seldom reads to its end, and at the first 8 MiB of anything else. */
bool sliced_body_is_partial(const sliced_body *self);

body *sliced_body_content(sliced_body *self);
