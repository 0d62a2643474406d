/* The RAM tier: holds popular entries, and through them their bodies, until the memory budget needs
 * the room. Any thread, holding no other lock. */
#pragma once

#include "proxy/store/entry.h"

typedef struct ram_tier ram_tier;

/* Sets the budget's `evict`. */
ram_tier *ram_tier_create(memory_budget *budget);

/* Lets every entry go. Nothing else may be charged by then. */
void ram_tier_destroy(ram_tier *tier);

/* Takes in `added`, unless it is empty or already outdated, and lets `old` go. `added` inherits its
 * popularity. `old` may be NULL. */
void ram_tier_admit(ram_tier *tier, entry *added, entry *old);

/* Lets an entry go, if it is there. */
void ram_tier_drop(ram_tier *tier, entry *gone);

store_totals ram_tier_totals(ram_tier *tier);
