/* What a node knows of its farm, for reports. */
#pragma once

#include "base/net/address.h"

enum { FARM_NAME_SIZE = 256 };

typedef enum farm_role { FARM_PROXY, FARM_REPOSITORY } farm_role;
typedef enum farm_member_state { FARM_ALIVE, FARM_SUSPECT, FARM_DEAD } farm_member_state;

/* Whom a node has caught up with, from worst to best. The numbers are on disk. */
typedef enum farm_source {
    FARM_SOURCE_NONE,
    FARM_SOURCE_PEER,
    FARM_SOURCE_SECOND_TIER
} farm_source;

typedef struct farm_member {
    uint64_t id;               /* of its process */
    char name[FARM_NAME_SIZE]; /* others may have the same, as nodes on one host do by default */
    farm_role role;
    farm_member_state state;
    address at;        /* no address for a node that knows only Redis */
    uint64_t lag;      /* its datagrams that we lack, or ours that it has not acknowledged */
    uint64_t heard_ms; /* since it was last heard */
    bool has_left;     /* it is dead because it said farewell */
    bool round_trip_is_settled; /* it rests on several samples */
    uint64_t round_trip_ms;     /* 0 if unknown */
    int64_t clock_offset_ms;    /* how far its time of day is ahead of ours; 0 if unknown */
} farm_member;

/* Where a member stands with a revocation or a purge. */
typedef enum member_standing {
    STANDING_CONFIRMED,
    STANDING_PENDING,
    STANDING_LEFT
} member_standing;
