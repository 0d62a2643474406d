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
    SILENT_SHARE_MS = 125, /* where many seeds are silent, one greeting this often among them all */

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
    if (found) {
        found->answered_by = other->shown.id;
        found->is_vacated = false;
    }
}

static bool is_contact_of(const contact *entry, const member *who) {
    return who->id == entry->answered_by || address_equal(&who->at, &entry->at);
}

static void set_vacated(discovery *search, const member *who, bool is_vacated) {
    for (size_t i = 0; i < search->contacts.count; i++)
        if (is_contact_of(&search->contacts.items[i], who))
            search->contacts.items[i].is_vacated = is_vacated;
}

void discovery_note_farewell(communicator *node, const peer *other) {
    set_vacated(&node->search, &other->shown, true);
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

typedef struct vacated_list {
    Wire__Roster roster;
    Wire__Address addresses[ROSTER_ENTRIES_MAX], *pointers[ROSTER_ENTRIES_MAX];
} vacated_list;

static void flush_vacated(communicator *node, peer *to, vacated_list *told) {
    if (told->roster.n_vacated > 0)
        core_send_to_peer(node, to, DATAGRAM_OF(ROSTER, roster, &told->roster));
    told->roster.n_vacated = 0;
}

static void add_vacated(communicator *node, peer *to, vacated_list *told, const address *at) {
    size_t place = told->roster.n_vacated++;
    told->addresses[place] = wire_address_of(at);
    told->pointers[place] = &told->addresses[place];
    if (told->roster.n_vacated == ROSTER_ENTRIES_MAX)
        flush_vacated(node, to, told);
}

/* Tells a newcomer which of its seeds it need not worry about. */
static void send_vacated(communicator *node, peer *to) {
    vacated_list told = {.roster = WIRE__ROSTER__INIT};
    told.roster.vacated = told.pointers;
    for (size_t i = 0; i < node->search.contacts.count; i++)
        if (node->search.contacts.items[i].is_vacated)
            add_vacated(node, to, &told, &node->search.contacts.items[i].at);
    for (size_t i = 0; i < node->members.count; i++)
        if (node->members.items[i]->has_left &&
            !find_contact(&node->search, &node->members.items[i]->at))
            add_vacated(node, to, &told, &node->members.items[i]->at);
    flush_vacated(node, to, &told);
}

static void take_vacated(communicator *node, const peer *from, const Wire__Roster *roster) {
    for (size_t i = 0; i < roster->n_vacated; i++) {
        address at;
        contact *found = wire_address_read(roster->vacated[i], &from->shown.at, &at)
                             ? find_contact(&node->search, &at)
                             : NULL;
        if (found && !found->answered_by)
            found->is_vacated = true;
    }
}

void discovery_note_admission(communicator *node, peer *other) {
    discovery *search = &node->search;
    set_vacated(search, &other->shown, false);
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

static void greet_reported(communicator *node, const address *at) {
    contact *reported = add_contact(node, at);
    if (reported)
        reported->greet_ms = MIN(reported->greet_ms, node->now_ms + EAGER_GAP_MS);
    /* A dead member at that address has a successor, and membership does the greeting. */
    for (size_t i = 0; i < node->members.count; i++)
        if (node->members.items[i]->state == MEMBER_DEAD &&
            address_equal(&node->members.items[i]->at, at))
            peer_of(node->members.items[i])->known.greet_ms = 0;
}

void discovery_take_roster(communicator *node, peer *from, const Wire__Roster *roster) {
    for (size_t i = 0; i < roster->n_entries; i++) {
        const Wire__Roster__Entry *entry = roster->entries[i];
        const member *known = find_member(node, entry->id);
        address at;
        if (known && known->state == MEMBER_DEAD && !known->has_left)
            peer_of(known)->known.greet_ms = 0; /* it is alive, so the way to it may be open too */
        if (entry->id != node->self.shown.id && !known &&
            wire_address_read(entry->address, &from->shown.at, &at))
            greet_reported(node, &at);
    }
    take_vacated(node, from, roster);
    if (from->shown.notice.ready && roster->n_vacated == 0 && !node->search.first_roster_ms)
        node->search.first_roster_ms = node->now_ms;
    if (roster->wants_answer && !from->shown.notice.ready)
        send_vacated(node, from);
    if (roster->wants_answer)
        send_roster(node, from, false);
}

/* Greeting. */

/* A dead member's address counts, as membership greets that itself. */
static bool is_found(const communicator *node, const contact *entry) {
    for (size_t i = 0; !entry->is_self && i < node->members.count; i++)
        if (is_contact_of(entry, node->members.items[i]))
            return true;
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
                node->now_ms + (entry->attempts < EAGER_ATTEMPTS && !entry->is_vacated
                                    ? EAGER_GAP_MS
                                    : MAX(PATIENT_GAP_MS, SILENT_SHARE_MS * search->silent_count));
        }
    }
    search->silent_count = count.seeds;
    return count;
}

static bool search_is_over(const communicator *node, unfound count) {
    const discovery *search = &node->search;
    uint64_t elapsed_ms = node->now_ms - search->begun_ms;
    bool meets_strangers = node->by_identity.count > node->members.count + 1;
    uint64_t greeting_ms = 3 * communicator_round_trip_ms(node); /* two to admit, one to spare */
    if (search->first_roster_ms) /* a member that is ready knows the whole farm */
        return (count.reported == 0 && !meets_strangers) ||
               node->now_ms >= search->first_roster_ms + SEARCH_AFTER_ROSTER_MS + greeting_ms;
    if (search->seeds == SEEDS_PENDING)
        return elapsed_ms >= SEARCH_WITH_NAMES_MS;
    bool all_answered = count.seeds + count.reported == 0 && !meets_strangers;
    return elapsed_ms >= SEARCH_MS + greeting_ms ||
           (all_answered && node->members.count > 0 &&
            elapsed_ms >= SEARCH_AFTER_ROSTER_MS + greeting_ms);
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

void communicator_visit_silent_seeds(const communicator *node, seed_visitor *visit, void *context) {
    const discovery *search = &node->search;
    for (size_t i = 0; i < search->contacts.count; i++) {
        const contact *entry = &search->contacts.items[i];
        if (entry->is_seed && !entry->is_vacated && !is_found(node, entry))
            visit(context, &entry->at);
    }
    if (search->seeds != SEEDS_COMPLETE)
        visit(context, NULL);
}

bool communicator_is_whole_farm(const communicator *node) {
    const discovery *search = &node->search;
    for (size_t i = 0; i < search->contacts.count; i++)
        if (!search->contacts.items[i].is_self)
            return false;
    return node->members.count == 0 && !node->membership.knows_repository_itself &&
           search->has_searched && search->seeds == SEEDS_COMPLETE;
}
