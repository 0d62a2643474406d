#include "communicator/discovery.h"

#include "communicator/greeting.h"
#include "communicator/wire_address.h"

enum {
    CONTACTS_MAX = 2 * MEMBERS_MAX,
    ROSTER_ENTRIES_MAX = 30, /* in one datagram */
    ROSTER_GAP_MS = 250,

    EAGER_ATTEMPTS =
        10, /* after these a reported address is dropped, and a seed is greeted less often */
    EAGER_GAP_MS = 100,
    PATIENT_GAP_MS = 500,

    /* The search ends sooner if everyone answers. Members that knew this node's address before it
     * restarted greet it within SEARCH_MS, so even a node with no seeds finds them. */
    SEARCH_MS = 700,
    SEARCH_WITH_NAMES_MS = 2000,
    SEARCH_AFTER_ROSTER_MS = 100,
    SEARCH_STEP_MS = 10,
};

void discovery_free(discovery *search) {
    free(search->contacts.items);
}

static contact *find_contact(discovery *search, const address *at) {
    for (size_t i = 0; i < search->contacts.count; i++)
        if (address_equal(&search->contacts.items[i].at, at))
            return &search->contacts.items[i];
    return NULL;
}

/* NULL if there are too many. */
static contact *add_contact(communicator *node, const address *at) {
    discovery *search = &node->search;
    contact *found = find_contact(search, at);
    if (found || search->contacts.count == CONTACTS_MAX)
        return found;
    search->contacts.items =
        memory_resize(search->contacts.items, search->contacts.count + 1, sizeof(contact));
    found = &search->contacts.items[search->contacts.count++];
    *found = (contact){.at = *at, .is_self = address_equal(at, &node->self.shown.at)};
    search->run_ms = 0;
    return found;
}

void communicator_set_seeds(communicator *node, const address *seeds, size_t count,
                            seed_state state) {
    discovery *search = &node->search;
    for (size_t i = 0; i < search->contacts.count; i++)
        search->contacts.items[i].is_seed = false;
    for (size_t i = 0; i < count; i++) {
        contact *seed = add_contact(node, &seeds[i]);
        if (seed)
            seed->is_seed = true;
    }
    search->seeds = state;
    search->run_ms = 0;
}

void discovery_find_self(communicator *node, const address *from) {
    contact *found = find_contact(&node->search, from);
    if (found)
        found->is_self = true;
}

void discovery_note_answer(communicator *node, const peer *other, const address *from) {
    contact *found = find_contact(&node->search, from);
    if (found)
        found->answered_by = other->shown.id;
}

/* Rosters. */

static void send_roster(communicator *node, peer *to, bool wants_answer) {
    Wire__Roster__Entry entries[ROSTER_ENTRIES_MAX], *pointers[ROSTER_ENTRIES_MAX];
    Wire__Address addresses[ROSTER_ENTRIES_MAX];
    Wire__Roster roster = WIRE__ROSTER__INIT;
    roster.entries = pointers;
    for (size_t i = 0; i < node->members.count; i++) {
        const member *who = node->members.items[i];
        if (who->state != MEMBER_ALIVE || who == &to->shown)
            continue;
        if (roster.n_entries == ROSTER_ENTRIES_MAX) {
            core_send_to_peer(node, to, DATAGRAM_OF(ROSTER, roster, &roster));
            roster.n_entries = 0;
        }
        size_t place = roster.n_entries++;
        addresses[place] = wire_address_of(&who->at);
        entries[place] = (Wire__Roster__Entry)WIRE__ROSTER__ENTRY__INIT;
        entries[place].id = who->id;
        entries[place].address = &addresses[place];
        pointers[place] = &entries[place];
    }
    roster.wants_answer = wants_answer;
    core_send_to_peer(node, to, DATAGRAM_OF(ROSTER, roster, &roster));
}

void discovery_note_admission(communicator *node, peer *other) {
    discovery *search = &node->search;
    discovery_note_answer(node, other, &other->known.source);
    const contact *found = find_contact(search, &other->known.source);
    if (!search->has_searched && (node->members.count == 1 || (found && found->is_seed)))
        send_roster(node, other, true);
}

void discovery_note_disagreement(communicator *node, peer *other) {
    /* Chosen at random, or a member whose heartbeat always comes first would be the only one
     * asked. */
    if (node->now_ms < node->search.roster_ms || random_below(&node->jitter, 2) == 0)
        return;
    node->search.roster_ms = node->now_ms + ROSTER_GAP_MS;
    send_roster(node, other, true);
}

static const member *find_member(const communicator *node, uint64_t id) {
    for (size_t i = 0; i < node->members.count; i++)
        if (node->members.items[i]->id == id)
            return node->members.items[i];
    return NULL;
}

void discovery_take_roster(communicator *node, peer *from, const Wire__Roster *roster) {
    for (size_t i = 0; i < roster->n_entries; i++) {
        const Wire__Roster__Entry *entry = roster->entries[i];
        address at;
        if (entry->id != node->self.shown.id && !find_member(node, entry->id) &&
            wire_address_read(entry->address, &from->shown.at, &at))
            add_contact(node, &at);
    }
    if (from->shown.notice.ready && !node->search.first_roster_ms)
        node->search.first_roster_ms = node->now_ms;
    if (roster->wants_answer)
        send_roster(node, from, false);
}

/* Greeting. */

/* A dead member's address counts, as membership greets that itself. */
static bool is_found(const communicator *node, const contact *entry) {
    for (size_t i = 0; !entry->is_self && i < node->members.count; i++) {
        const member *who = node->members.items[i];
        if (who->id == entry->answered_by || address_equal(&who->at, &entry->at))
            return true;
    }
    return entry->is_self;
}

typedef struct unfound {
    size_t seeds, reported;
} unfound;

static unfound greet_contacts(communicator *node) {
    discovery *search = &node->search;
    unfound count = {0};
    for (size_t i = search->contacts.count; i-- > 0;) {
        contact *entry = &search->contacts.items[i];
        bool found = is_found(node, entry);
        if (!entry->is_seed && (found || entry->attempts >= EAGER_ATTEMPTS)) {
            *entry = search->contacts.items[--search->contacts.count];
        } else if (!found) {
            ++*(entry->is_seed ? &count.seeds : &count.reported);
            if (node->now_ms < entry->greet_ms)
                continue;
            greeting_send_to_address(node, &entry->at, entry->attempts++);
            entry->greet_ms =
                node->now_ms + (entry->attempts < EAGER_ATTEMPTS ? EAGER_GAP_MS : PATIENT_GAP_MS);
        }
    }
    return count;
}

static bool search_is_over(const communicator *node, unfound count) {
    const discovery *search = &node->search;
    uint64_t elapsed_ms = node->now_ms - search->begun_ms;
    bool meets_strangers = node->by_identity.count > node->members.count + 1;
    if (search->first_roster_ms) /* a member that is ready knows the whole farm */
        return (count.reported == 0 && !meets_strangers) ||
               node->now_ms >= search->first_roster_ms + SEARCH_AFTER_ROSTER_MS;
    if (search->seeds == SEEDS_PENDING)
        return elapsed_ms >= SEARCH_WITH_NAMES_MS;
    bool all_answered = count.seeds + count.reported == 0 && !meets_strangers;
    return elapsed_ms >= SEARCH_MS ||
           (all_answered && node->members.count > 0 && elapsed_ms >= SEARCH_AFTER_ROSTER_MS);
}

void discovery_run(communicator *node, uint64_t *deadline_ms) {
    discovery *search = &node->search;
    if (!search->has_begun) {
        search->has_begun = true;
        search->begun_ms = node->now_ms;
    }
    if (node->now_ms >= search->run_ms) {
        unfound count = greet_contacts(node);
        search->has_searched = search->has_searched || search_is_over(node, count);
        if (!search->has_searched)
            search->run_ms = node->now_ms + SEARCH_STEP_MS;
        else if (count.seeds + count.reported > 0)
            search->run_ms = node->now_ms + EAGER_GAP_MS;
        else
            search->run_ms = node->now_ms + PATIENT_GAP_MS;
    }
    *deadline_ms = MIN(*deadline_ms, search->run_ms);
}

bool communicator_has_searched(const communicator *node) {
    return node->search.has_searched;
}

bool communicator_is_whole_farm(const communicator *node) {
    const discovery *search = &node->search;
    for (size_t i = 0; i < search->contacts.count; i++)
        if (!search->contacts.items[i].is_self)
            return false;
    return node->members.count == 0 && search->has_searched && search->seeds == SEEDS_COMPLETE;
}
