#include "base/config/list_includes.h"

#include "base/config/config.h"
#include "base/config/config_source.h"
#include "base/config/option_value.h"

/* A list that is being put together from the items of several files. */
typedef struct joined_list {
    tree_node list;
    tree_member **end;
    size_t includes_left; /* bounds the work where files include one another many times over */
} joined_list;

enum { DEEPEST_INCLUDE = 8, MOST_INCLUDES = 200000 };

static void join_items(config *file, joined_list *joined, const tree_node *node, unsigned depth);

static void join_included(config *file, joined_list *joined, const tree_node *item,
                          const tree_node *pattern, unsigned depth) {
    const char *text = option_value_text(file, "include", pattern);
    if (!text || joined->includes_left == 0)
        return;
    if (item->member_count > 1) {
        config_fault_at(file, item->place,
                        "include: it stands alone; move the other keys to an item of their own");
        return;
    }
    file_range found = config_find_included(file, text, pattern->place);
    if (depth == DEEPEST_INCLUDE || found.count >= joined->includes_left) {
        config_fault_at(file, pattern->place,
                        "include: files may nest %d deep and be included %d times in all; does one "
                        "include itself?",
                        DEEPEST_INCLUDE, MOST_INCLUDES);
        joined->includes_left = 0;
        return;
    }
    joined->includes_left -= found.count;
    for (size_t i = 0; i < found.count; i++) {
        const tree_node *root = config_parse_included(file, found.first + i);
        if (root && root->kind != TREE_EMPTY)
            join_items(file, joined, root, depth + 1);
    }
}

/* `node` is a list, or one item. */
static void join_items(config *file, joined_list *joined, const tree_node *node, unsigned depth) {
    const tree_member alone = {.value = node};
    for (const tree_member *item = node->kind == TREE_LIST ? node->members : &alone; item;
         item = item->next) {
        const tree_member *include = yaml_tree_find(item->value, "include");
        if (include) {
            join_included(file, joined, item->value, include->value, depth);
        } else if (config_allow_bytes(file, sizeof(tree_member), item->value->place)) {
            *joined->end = ARENA_NEW(config_arena(file), tree_member);
            (*joined->end)->value = item->value;
            joined->end = &(*joined->end)->next;
            joined->list.member_count++;
        }
    }
}

const tree_node *list_includes_expand(config *file, const tree_node *node) {
    size_t faults_before = config_fault_count(file);
    joined_list *joined = ARENA_NEW(config_arena(file), joined_list);
    *joined = (joined_list){
        {.kind = TREE_LIST, .place = node->place}, &joined->list.members, MOST_INCLUDES};
    join_items(file, joined, node, 0);
    return config_fault_count(file) == faults_before ? &joined->list : NULL;
}
