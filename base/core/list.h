/* A circular list whose links lie inside its items. The head is a link too, and needs list_init.
 * An item's link is all zero while it is in no list. */
#pragma once

#include "base/core/compiler.h"

typedef struct list {
    struct list *next, *previous;
} list;

static inline void list_init(list *head) {
    head->next = head->previous = head;
}

static inline bool list_is_empty(const list *head) {
    return head->next == head;
}

static inline bool list_is_linked(const list *link) {
    return link->next != NULL;
}

static inline void list_push_back(list *head, list *link) {
    *link = (list){head, head->previous};
    head->previous->next = link;
    head->previous = link;
}

static inline void list_push_front(list *head, list *link) {
    list_push_back(head->next, link);
}

/* Does nothing to a link that is in no list. */
static inline void list_remove(list *link) {
    if (link->next) {
        link->next->previous = link->previous;
        link->previous->next = link->next;
        *link = (list){NULL, NULL};
    }
}

/* NULL if the list is empty. */
static inline list *list_pop_front(list *head) {
    list *first = head->next;
    if (first == head)
        return NULL;
    head->next = first->next;
    first->next->previous = head;
    *first = (list){NULL, NULL};
    return first;
}

/* Moves every item of `from` to the back of `to`. */
static inline void list_move_all(list *to, list *from) {
    if (list_is_empty(from))
        return;
    from->next->previous = to->previous;
    to->previous->next = from->next;
    from->previous->next = to;
    to->previous = from->previous;
    list_init(from);
}

/* The body may remove the current link, and no other. */
#define LIST_EACH(link, head)                                                                      \
    for (list * (link) = (head)->next, *link##_next = (link)->next; (link) != (head);              \
         (link) = link##_next, link##_next = (link)->next)
