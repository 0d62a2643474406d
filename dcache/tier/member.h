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
} farm_member;
